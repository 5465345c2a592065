"""The Sinkhorn divergence: value, gradient and bounds."""
