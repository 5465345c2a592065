"""What a config can name: the base classes, the general kinds, and the registry that finds all others."""
