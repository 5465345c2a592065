"""`gdro order`: its model, its rule and what it prints."""
