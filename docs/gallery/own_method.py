import matplotlib.pyplot as plt
import numpy as np

import gdro_dist as gd


class Stretched(gd.RobustMethod):
    def solve(self, batch):
        draws = batch.draws
        wider = draws.center + (1 + batch.radius[:, None, None]) * (draws.scenarios - draws.center)
        return batch.solution(batch.problem.best_response(wider), wider)


rng = np.random.default_rng(0)
scenarios, outcomes = rng.normal(50, 4, (400, 64, 1)), rng.normal(50, 8, (400, 1))  # twice the model's spread
chosen = gd.calibrate(gd.Newsvendor(9, 1), scenarios, None, outcomes, method=Stretched(), max_radius=3)
print(f"stretch by {1 + chosen.radius:.2f}")
assert 0.6 < chosen.radius < 1.5

plt.plot(1 + chosen.curve["radius"], chosen.curve["objective"], "o-")
plt.axvline(1 + chosen.radius, color="black", linestyle=":")
plt.gca().set(xlabel="stretch", ylabel="mean cost on validation")
plt.savefig("own_method.png", dpi=90, bbox_inches="tight")
