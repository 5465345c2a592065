"""A battery that trades on day-ahead power prices."""
