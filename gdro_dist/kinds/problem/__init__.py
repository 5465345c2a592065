"""Decision problems, a file each."""
