"""What methods share: the batch, the solution, adversaries, balls and the primal-dual loop."""
