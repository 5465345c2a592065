"""Configs, radius rules and metrics: what joins data, a generator and a problem."""
