"""Minimising one function of a few hundred numbers, in any units, with a proof where it is convex. NumPy only."""
