"""`gdro order`: its forecast, its rule and what it prints."""
