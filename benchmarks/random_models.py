"""The default GDRO on generated models and losses. Its worst case is judged on 20,000 new draws, beside W2's.

radius: the mean squared move of those draws, over the radius
harm: the rise in the loss that they show, over the rise that W2 finds for the same decision
"""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributions, nn
from torch.nn.functional import softplus

import gdro_dist as gd
from benchmarks.common import show

NEW_DRAWS, LATENTS = 20_000, 4


def _mixture(first: Tensor, second: Tensor, latent: Tensor) -> Tensor:
    return torch.where(latent[:, :1] > 0.8, 40 + 3 * first, 20 + 3 * second)


def _flow(first: Tensor, second: Tensor, latent: Tensor) -> Tensor:
    """One affine coupling, whose scale gives a heavy tail."""
    return 30 + 3 * (first + second.exp() * latent[:, -1:])


# Each head turns two layers' outputs and the latents into outcomes, which lie between its two limits.
HEADS: dict[str, tuple[Callable[..., Any], float, float]] = {
    "linear": (lambda first, second, latent: 30 + 5 * first, -np.inf, np.inf),
    "relu": (lambda first, second, latent: (5 * first - 2).relu(), 0, np.inf),
    "clamp": (lambda first, second, latent: (10 + 5 * first).clamp(6, 15), 6, 15),
    "exp": (lambda first, second, latent: 10 * first.exp(), 0, np.inf),
    "sigmoid": (lambda first, second, latent: (first - 1).sigmoid(), 0, 1),
    "softmax": (lambda first, second, latent: first.softmax(1), 0, 1),
    "beta": (lambda first, second, latent: distributions.Beta(1 + softplus(first), 2 + softplus(second)), 0, 1),
    "gamma": (lambda first, second, latent: distributions.Gamma(1 + softplus(first), 0.2).rsample(), 0, np.inf),
    "mixture": (_mixture, -np.inf, np.inf),
    "flow": (_flow, -np.inf, np.inf),
    "counts": (lambda first, second, latent: torch.poisson(2 * softplus(first)), 0, np.inf),
}
LOSSES = ("newsvendor", "squared", "pooled", "capped", "portfolio", "two pools")


class Model(nn.Module):
    def __init__(self, head: str, size: int) -> None:
        super().__init__()
        self.head = head
        self.trunk = nn.Sequential(nn.Linear(LATENTS + 1, 32), nn.Tanh())
        self.first, self.second = nn.Linear(32, size), nn.Linear(32, size)

    def forward(self, latent: Tensor, context: Tensor) -> Any:
        hidden = 3 * self.trunk(torch.cat([latent, context.expand(len(latent), 1)], 1))
        return HEADS[self.head][0](self.first(hidden), self.second(hidden), latent)


def problem_of(kind: str, cloud: Tensor, price: float) -> gd.Problem:
    """For outcomes like `cloud` [M, D]."""
    size, spread = cloud.shape[1], float(cloud.std(0).mean())
    cap, half = float(cloud.mean(0).abs().max()) + price * spread, size // 2

    def portfolio(w: Tensor, y: Tensor) -> Tensor:
        return w[-1] + (1 + price) * (-y @ w[:-1] - w[-1]).relu() - 0.1 * y @ w[:-1]

    if kind == "portfolio":
        weights = gd.Polytope(-torch.eye(size, size + 1), [0] * size, [[1] * size + [0]], [1])
        return gd.Problem(portfolio, weights, convex=True)
    losses = {
        "newsvendor": lambda w, y: (price * (y - w).relu() + (w - y).relu()).sum(1),
        "squared": lambda w, y: (y - w).square().sum(1),
        "pooled": lambda w, y: w.sum() + 2 * (y - w).relu().sum(1) + price * (y - w).sum(1).relu(),
        "capped": lambda w, y: ((1 + price) * (y - w).relu()).clamp(max=4 * cap).sum(1) + w.sum(),
        "two pools": lambda w, y: (
            (w - y).abs().sum(1) + price * ((y - w)[:, :half].sum(1).relu() + (y - w)[:, half:].sum(1).relu())
        ),
    }
    return gd.Problem(losses[kind], gd.Box(0), convex=kind != "capped")


def trial(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    head, loss = list(HEADS)[seed % len(HEADS)], LOSSES[seed % len(LOSSES)]
    size = max(int(rng.choice([1, 2, 3, 6, 12])), 3 if head == "softmax" else 1)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model, contexts = gd.TorchGenerator(Model(head, size), LATENTS), torch.randn(1, 1)
    plain = gd.solve(gd.Newsvendor(1, 1), model, contexts, method=gd.Nominal())
    nominal = plain.sample(model, contexts, NEW_DRAWS, seed=1)[0]
    problem = problem_of(loss, nominal, float(rng.choice([2, 5, 9, 19])))
    radius = 10 ** rng.uniform(-2, 0) * max(float(nominal.var(0).sum()), 1e-2)

    found = gd.solve(problem, model, contexts, method=gd.GDRO(radius), seed=seed)
    worst = found.sample(model, contexts, NEW_DRAWS, seed=1)[0]
    free = gd.stress_test(problem, model, contexts, decision=found.decision, method=gd.W2(radius, samples=1024))
    rise = problem.expected_loss(found.decision, worst[None]) - problem.expected_loss(found.decision, nominal[None])
    most = free.worst_case_loss - free.nominal_loss
    _, floor, ceiling = HEADS[head]
    is_inside = floor - 1e-5 <= worst.min() and worst.max() <= ceiling + 1e-5
    is_inside = is_inside and (head != "softmax" or (worst.sum(1) - 1).abs().max() < 1e-4)
    return {
        "seed": seed,
        "head": head,
        "loss": loss,
        "size": size,
        "status": str(found.status[0]),
        "steps": int(found.steps),
        "radius": float((worst - nominal).square().sum(1).mean()) / radius,
        "harm": float(rise / most) if most > 1e-4 * free.nominal_loss.abs() else 1.0,  # else it is riskless
        "in the support": bool(is_inside),
    }


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gd.Notice)
    trials = pd.DataFrame(map(trial, range(arguments.first, arguments.first + (arguments.count or 500))))
    print(trials["status"].value_counts().to_string())
    print(f"{(~trials['in the support']).sum()} of {len(trials)} left the support.")
    print(trials[["radius", "harm", "steps"]].describe(percentiles=[0.01, 0.1, 0.5, 0.99]).round(3).to_string())
    show([*trials.nlargest(5, "radius").to_dict("records"), *trials.nsmallest(8, "harm").to_dict("records")])
