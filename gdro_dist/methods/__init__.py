"""The decision methods, a file each."""
