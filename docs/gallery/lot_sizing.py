import matplotlib.pyplot as plt
import numpy as np

import gdro_dist as gd

demand = np.random.default_rng(0).gamma(9, [2, 3, 1, 4, 4, 2, 1, 3], (1, 40, 8))
one, none = np.eye(8), np.zeros((8, 8))
rows = np.block([[one, -200 * one], [-one, none], [none, one]])  # 0 ≤ amount ≤ 200 · switch, and switch ≤ 1
feasible = gd.Polytope(rows, np.repeat([0, 0, 1], 8), integer=np.repeat([False, True], 8))


def cost(plan, weeks):
    stock = (plan[:8] - weeks).cumsum(1)
    return 60 * plan[8:].sum() + (stock.relu() + 6 * (-stock).relu()).sum(1)


found = gd.solve(gd.Problem(cost, feasible, convex=True), demand, method=gd.CVaR(0.8))
print(found.status[0], f"at a cost of {found.worst_case_loss[0]:.0f}")
print("set-ups:", found.decision[0, 8:].tolist())
assert found.worst_case_loss - found.certificate.lower_bound < 1e-3 * found.worst_case_loss

plt.bar(range(1, 9), found.decision[0, :8], label="made")
plt.plot(range(1, 9), demand[0].mean(0), "ko-", label="mean demand")
plt.gca().set(xlabel="week", ylabel="units")
plt.legend()
plt.savefig("lot_sizing.png", dpi=90, bbox_inches="tight")
