"""Wasserstein worst cases of losses that are capped, stepped, bounded or singular, against the dual on a grid."""

from __future__ import annotations

import collections
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from torch import Tensor

import gdro_dist as gd
from benchmarks.common import show

# Each is a function of the distance past a threshold, in standard deviations.
SHAPES: dict[str, Callable[[Tensor], Tensor]] = {
    "capped": lambda past: past.clamp(0, 0.7),
    "stepped": lambda past: (past > 0).double() + 0.5 * (past > 1).double(),
    "bounded": lambda past: torch.sigmoid(4 * past),
    "bump": lambda past: (-4 * past.square()).exp() + 0.3 * (past + 2).tanh(),
    "singular": lambda past: -(6 - past).log(),
}
CLOSE = 0.02


def _dual(losses: np.ndarray, costs: np.ndarray, radius: float) -> float:
    def bound(log_price: float) -> float:
        return np.exp(log_price) * radius + (losses - np.exp(log_price) * costs).max(1).mean()

    return float(minimize_scalar(bound, bounds=(-14, 10), method="bounded", options={"xatol": 1e-3}).fun)


def judged(seed: int) -> tuple[str, str, float]:
    """The loss's shape, our status, and our worst case over the grid's; that is 0 where the true one is infinite."""
    rng, name = np.random.default_rng([seed, 38]), list(SHAPES)[seed % len(SHAPES)]
    size, power = int(rng.integers(1, 3)), int(rng.integers(1, 3))
    unit, offset, radius = 10.0 ** rng.integers(-2, 4), rng.choice([0, 50]), 10 ** rng.uniform(-1.5, -0.2)
    points, way, threshold = rng.normal(size=(30, size)).clip(-3, 3), rng.normal(size=size), rng.uniform(0.5, 3)
    direction, is_round = torch.tensor(way / np.linalg.norm(way)), rng.random() < 0.3
    edge = 4.0 if rng.random() < 0.4 else None

    def plain(y: Tensor) -> Tensor:
        return SHAPES[name]((y.norm(dim=1) if is_round else y @ direction) - threshold)

    axis = np.linspace(-(edge or 6.5), edge or 6.5, 6001 if size == 1 else 401)
    grid = np.vstack([np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size), points])
    truth = np.inf
    if name != "singular" or edge:
        truth = _dual(plain(torch.tensor(grid)).numpy(), cdist(points, grid) ** power, radius)
    support = edge and gd.Box(unit * (offset - edge), unit * (offset + edge))
    method = (gd.W1, gd.W2)[power - 1](radius * unit**power, support=support)
    problem = gd.Problem(lambda w, y: w[0] * plain(y / unit - offset), gd.Box(0, 1), initial=[1.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = gd.stress_test(problem, unit * (points[None] + offset), decision=[1.0], method=method)
    floor = float(found.nominal_loss) if name in ("singular", "bump") else 0.0  # these two have no natural zero
    return name, str(found.status[0]), (float(found.worst_case_loss) - floor) / (truth - floor)


def is_untrue(status: str, share: float) -> bool:
    return (status == "unbounded") != (share == 0) or (status == "converged" and not 1 - CLOSE < share < 1.05)


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    verdicts = {seed: judged(seed) for seed in range(arguments.first, arguments.first + (arguments.count or 500))}
    counts = collections.Counter((name, status) for name, status, _ in verdicts.values())
    show([{"loss": name, "status": status, "problems": count} for (name, status), count in sorted(counts.items())])
    print("Untrue:", {seed: verdict for seed, verdict in verdicts.items() if is_untrue(*verdict[1:])} or "none")
    shares = np.array([share for *_, share in verdicts.values() if share])
    print(f"Within 2%: {np.mean(abs(shares - 1) < CLOSE):.1%} of {len(shares)} finite worst cases.")
