"""Everything that touches Ray, and the run directory."""
