"""The calls from Python, and the way from their arguments to batches of contexts."""
