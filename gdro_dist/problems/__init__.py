"""What a decision problem is: a loss, a feasible set, and what else it may offer."""
