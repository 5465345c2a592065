import matplotlib.pyplot as plt
import numpy as np
import torch

import gdro_dist as gd

rng = np.random.default_rng(0)
label = rng.choice([-1.0, 1.0], 128)
examples = np.column_stack([rng.normal(1.2 * label, 1), rng.normal(0.3 * label, 0.05), label])[None]


def loss(weights, rows):
    return torch.nn.functional.softplus(-rows[:, 2] * (rows[:, :2] @ weights)) + 1e-3 * weights.square().sum()


problem = gd.Problem(loss, initial=torch.zeros(2), convex=True)
methods = {"plain": gd.Nominal(), "FlowDRO": gd.FlowDRO(0.15, scale=[1, 1, 0])}
weights = {name: gd.solve(problem, examples, method=method).decision[0] for name, method in methods.items()}
print({name: own.numpy().round(2) for name, own in weights.items()})
assert weights["FlowDRO"][1] / weights["FlowDRO"][0] < weights["plain"][1] / weights["plain"][0] / 3

plt.scatter(*examples[0, :, :2].T, c=label, cmap="coolwarm", s=12)
for (name, own), style in zip(weights.items(), ("--", "-")):
    plt.axline((0, 0), slope=float(-own[0] / own[1]), color="black", linestyle=style, label=name)
plt.gca().set(xlabel="first feature", ylabel="second feature", ylim=(-1, 1))
plt.legend()
plt.savefig("classifier.png", dpi=90, bbox_inches="tight")
