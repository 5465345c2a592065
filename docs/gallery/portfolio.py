import matplotlib.pyplot as plt
import numpy as np

import gdro_dist as gd

rng = np.random.default_rng(0)
returns = rng.normal(0.002, np.linspace(0.01, 0.03, 6), (1, 52, 6))  # every asset has the same true mean


def loss(weights, week):
    gain = week @ weights
    return -gain + 2 * (-gain).relu()  # a loss hurts three times as much as a gain pleases


problem, radii = gd.Problem(loss, gd.Simplex(), convex=True), [0.0, 1e-5, 1e-4, 1e-3]
weights = np.array([gd.solve(problem, returns, method=gd.W2(radius)).decision[0] for radius in radii])
print("largest weight at each radius:", weights.max(1).round(2))
assert weights[-1].max() < weights[0].max()

plt.stackplot(list(map(str, radii)), weights.T)
plt.gca().set(xlabel="radius", ylabel="weight")
plt.savefig("portfolio.png", dpi=90, bbox_inches="tight")
