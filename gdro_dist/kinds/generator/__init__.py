"""Nominal models, a file each."""
