"""The divergence and its gradient beside GeomLoss and POT, each at its cheapest setting within 1% of the truth."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import ot
import torch
from geomloss import SamplesLoss
from torch import Tensor

import gdro_dist as gd
from benchmarks.common import show, timed

ACCURACY, PATIENCE_SECONDS = 0.01, 3.0
Estimate = Callable[[Tensor, Tensor], Tensor]


def with_geomloss(epsilon: float, scaling: float, x: Tensor, y: Tensor) -> Tensor:
    return 2 * SamplesLoss("sinkhorn", p=2, blur=math.sqrt(epsilon / 2), scaling=scaling, backend="tensorized")(x, y)


def with_pot_exact(x: Tensor, y: Tensor) -> Tensor:
    return ot.emd2(
        x.new_full((len(x),), 1 / len(x)), y.new_full((len(y),), 1 / len(y)), ot.dist(x, y), numItermax=10**7
    )


def with_pot_sinkhorn(epsilon: float, tolerance: float, x: Tensor, y: Tensor, iterations: int = 300) -> Tensor:
    def term(a: Tensor, b: Tensor) -> Tensor:
        return ot.solve(
            ot.dist(a, b), reg=epsilon, reg_type="KL", tol=tolerance, max_iter=iterations, grad="envelope"
        ).value

    return term(x, y) - (term(x, x) + term(y, y)) / 2


def reference(x: Tensor, y: Tensor, epsilon: float) -> float:
    """The truth, from POT: converged Sinkhorn, or at small ε exact transport, which is within ε log M of it."""
    if epsilon < 1:
        return float(with_pot_exact(x, y))
    return float(with_pot_sinkhorn(epsilon, 1e-7, x, y, iterations=20_000))


def cheapest(settings: list[Estimate], x: Tensor, y: Tensor, truth: float) -> float:
    """Milliseconds at the first setting that is accurate; NaN if none is before one takes three seconds."""
    for estimate in settings:

        def run(estimate: Estimate = estimate) -> float:
            value = estimate(x.clone().requires_grad_(), y)
            value.backward()
            return value.item()

        value, seconds = timed(run)
        if abs(value - truth) <= ACCURACY * truth:
            return 1e3 * min([seconds, *(timed(run)[1] for _ in range(3 * (seconds < 0.3)))])
        if seconds > PATIENCE_SECONDS:
            break
    return math.nan


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    rows = []
    for epsilon in (0.005, 5.0):
        for size in (64, 128, 512, 2048):
            mixing = torch.randn(4, 20)
            x, y = (torch.randn(size, 4) @ mixing + 0.3 * torch.randn(size, 20) for _ in range(2))
            truth = reference(x.double(), y.double(), epsilon)
            ours = cheapest([lambda a, b: gd.sinkhorn_divergence(a, b, epsilon).value], x, y, truth)  # noqa: B023
            geomloss = cheapest([partial(with_geomloss, epsilon, s) for s in (0.5, 0.8, 0.9, 0.95, 0.99)], x, y, truth)
            sinkhorn: list[Estimate] = [
                partial(with_pot_sinkhorn, epsilon, tolerance) for tolerance in (1e-2, 1e-3, 1e-4)
            ]
            pot = cheapest([with_pot_exact] if epsilon < 1 else sinkhorn, x, y, truth)
            rows.append(
                {
                    "epsilon": epsilon,
                    "M": size,
                    "ms": ours,
                    "GeomLoss / ours": geomloss / ours,
                    "POT / ours": pot / ours,
                }
            )
    show(rows)
