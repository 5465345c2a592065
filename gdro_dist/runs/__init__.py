"""The run directory, without Ray."""
