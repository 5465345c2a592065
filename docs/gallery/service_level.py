import matplotlib.pyplot as plt
import numpy as np

import gdro_dist as gd

demand = np.random.default_rng(0).normal([20, 50, 30], [2, 6, 4], (1, 400, 3))
enough = gd.Chance(lambda stock, shops: shops.sum(1) - stock[0], level=0.95)
problem = gd.Problem(lambda stock, shops: stock[0], gd.Box(0), initial=[0.0], convex=True, constraints=[enough])
trusting, robust = (gd.solve(problem, demand, method=method) for method in (gd.Nominal(), gd.W2(1.0)))
print(f"stock {trusting.decision.item():.1f}, and {robust.decision.item():.1f} at radius 1")
assert abs(robust.decision - trusting.decision - (3 * 1.0 / 0.05) ** 0.5) < 0.2  # the closed form

plt.hist(demand[0].sum(1), 30, alpha=0.4, label="the model's total demand")
plt.hist(robust.constraint_scenarios[0, 0].sum(1), 30, histtype="step", label="the constraint's worst case")
plt.axvline(robust.decision.item(), color="black", label="the robust stock")
plt.legend()
plt.savefig("service_level.png", dpi=90, bbox_inches="tight")
