"""File readers and benchmark data."""
