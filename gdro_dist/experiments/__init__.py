"""A config joined with its parts."""
