import matplotlib.pyplot as plt
import numpy as np

import gdro_dist as gd

hours = np.arange(24)
forecast = 80 - 25 * np.cos(hours * np.pi / 6 - 1.5)


def prices(context, n):
    return forecast + 4 * np.random.standard_normal((n, 24)).cumsum(1)  # errors that build up over the day


charge, each = np.tril(np.ones((24, 24))), np.eye(24)  # the charge is 0.5 plus the purchases so far
limits = gd.Polytope(np.vstack([charge, -charge, each, -each]), np.repeat([0.5, 0.25], 48), np.ones((1, 24)), [0])
problem = gd.Problem(lambda bought, price: price @ bought, limits, convex=True)
plan = gd.solve(problem, prices, method=gd.Nominal())
worst = gd.stress_test(problem, prices, decision=plan.decision, method=gd.W2(4.0, scale="covariance"))
print(f"mean profit {-plan.nominal_loss[0]:.0f}, and {-worst.worst_case_loss[0]:.0f} in the worst case")
assert plan.nominal_loss < worst.worst_case_loss < 0

plt.plot(hours, plan.scenarios[0].mean(0), label="the model's mean price")
plt.plot(hours, worst.scenarios[0].mean(0), label="the worst case's")
plt.bar(hours, 100 * plan.decision[0], color="grey", label="bought, % of the capacity")
plt.gca().set(xlabel="hour")
plt.legend()
plt.savefig("battery.png", dpi=90, bbox_inches="tight")
