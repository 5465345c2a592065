"""The run directory: its store, lock, shards, checkpoints and result tables."""
