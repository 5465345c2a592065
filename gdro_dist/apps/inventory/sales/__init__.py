"""A shop's files: sales, costs, stock and features."""
