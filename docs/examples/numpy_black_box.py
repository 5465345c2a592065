"""A sampler with no gradients: any function (context, n) -> [n, D]."""

import numpy as np

import gdro_dist as gd


def simulator(context, n):
    return np.random.gamma(shape=8.0, scale=context / 8.0, size=(n, 2))


expected_sales = np.array([[40.0, 15.0], [55.0, 20.0]])
problem = gd.Newsvendor(underage=9.0, overage=1.0)
solution = gd.solve(problem, simulator, expected_sales, method=gd.GDRO(radius=4.0))

print("orders", solution.decision.numpy().round(1))
assert (solution.divergence <= 4.0).all() and (solution.worst_case_loss > solution.nominal_loss).all()
