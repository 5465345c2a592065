"""Decision methods, adversary families and the primal-dual loop."""
