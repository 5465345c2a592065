"""Decision problems: a loss, a feasible set and an evaluation."""
