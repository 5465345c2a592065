import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import linprog

import gdro_dist as gd

yields = np.array([[0.8], [1.0], [1.2]])[None] * [2.5, 3.0, 20.0]  # tonnes an acre: wheat, corn, beets
prices = [238, 210, -170, -150, -36, -10]  # buy wheat, corn; sell wheat, corn, beets within and beyond the quota
uses = [[-1, 0, 1, 0, 0, 0], [0, -1, 0, 1, 0, 0], [0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 1, 0]]


def cost(acres, harvests):
    spare = torch.nn.functional.pad(harvests * acres, (0, 1)) + harvests.new_tensor([-200, -240, 0, 6000])
    spare = torch.cat([spare[:, :2], spare[:, 2:].abs()], 1)  # a probe may plant a hair below zero
    duals = [linprog(prices, uses, row).ineqlin.marginals for row in spare.tolist()]
    return acres @ acres.new_tensor([150, 230, 260]) + (spare.new_tensor(np.array(duals)) * spare).sum(1)


land = gd.Polytope(np.vstack([np.ones(3), -np.eye(3)]), [500, 0, 0, 0])
problem = gd.Problem(cost, land, initial=[100.0, 100.0, 100.0], convex=True)
plans = {"mean profit": gd.Nominal(), "worst third": gd.CVaR(2 / 3)}
found = {name: gd.solve(problem, yields, method=method) for name, method in plans.items()}
best = found["mean profit"]
print("acres", best.decision[0].numpy().round(), f"for a mean profit of {-best.nominal_loss[0]:,.0f}")
assert np.allclose(best.decision, [170, 80, 250], atol=0.5) and abs(best.nominal_loss + 108_390) < 5

for shift, (name, own) in zip((-0.2, 0.2), found.items()):
    plt.bar(np.arange(3) + shift, own.decision[0], 0.4, label=f"best for the {name}")
plt.gca().set(xticks=range(3), xticklabels=["wheat", "corn", "beets"], ylabel="acres")
plt.legend()
plt.savefig("recourse.png", dpi=90, bbox_inches="tight")
