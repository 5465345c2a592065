"""A mean-CVaR portfolio, rebalanced over a history of prices."""
