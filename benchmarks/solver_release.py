"""The cases of benchmarks/solver.py, timed under whichever release is on the path. It uses only 0.3.0's names."""

import pickle
import sys
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import gdro_dist as gd
from benchmarks.common import trained

RADIUS, UNDERAGE, OVERAGE = 5.0, 20.0, 2.0
_ASSETS, _HOURS, _LEVEL = 12, 24, 0.9


def shortfall(order: Tensor, demand: Tensor) -> Tensor:
    return (UNDERAGE * (demand - order).relu() + OVERAGE * (order - demand).relu()).sum(-1)


def imbalance(bid: Tensor, output: Tensor) -> Tensor:
    """A wind farm's bid: piecewise quadratic in each hour's gap, with a cost for ramping."""
    short, long = (bid - output).relu(), (output - bid).relu()
    return (30 * short + 2 * short**2 + 10 * long).sum(-1) + 0.5 * bid.diff().square().sum()


class SmallDecoder(nn.Module):
    """A CVAE's decoder, untrained, about a level."""

    def __init__(self, size: int, level: float, spread: float) -> None:
        super().__init__()
        self.level, self.spread = level, spread
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(size)
            self.layers = nn.Sequential(nn.Linear(12, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, size))

    def forward(self, latent: Tensor, context: Tensor) -> Tensor:
        return self.level + self.spread * self.layers(torch.cat([latent, context.expand(len(latent), -1)], 1))


def mean_cvar(decision: Tensor, returns: Tensor) -> Tensor:
    losses = -returns @ decision[:-1]
    return losses + decision[-1] + (losses - decision[-1]).relu() / (1 - _LEVEL)


def studies(overrides: dict[str, list[str]]) -> dict[str, tuple]:
    """Each bundled study's problem, trained model and first test contexts."""
    found = {name: trained(name, *own) for name, own in overrides.items()}
    return {
        name: (own.job.problem, own.model, torch.stack(list(own.dataset.test.contexts[:32])))
        for name, own in found.items()
    }


def case(name: str, ready: dict[str, tuple]) -> tuple[Any, ...]:
    """The problem, the model, the contexts and the radius. `ready` is what `studies` gave."""
    contexts = torch.randn(16, 4, generator=torch.Generator().manual_seed(0))
    if name == "bid":
        problem = gd.Problem(imbalance, gd.Box(0, 100), convex=True)
        return problem, gd.TorchGenerator(SmallDecoder(_HOURS, 50, 100), 8), contexts, 50.0
    if name == "mean-CVaR":
        simplex = gd.Polytope(-torch.eye(_ASSETS, _ASSETS + 1), [0] * _ASSETS, [[1] * _ASSETS + [0]], [1])
        return (
            gd.Problem(mean_cvar, simplex, convex=True),
            gd.TorchGenerator(SmallDecoder(_ASSETS, 0, 0.2), 8),
            contexts,
            1e-4,
        )
    if name == "own loss":
        return gd.Problem(shortfall, gd.Box(0), convex=True, outcome_floor=0), *ready["synthetic"][1:], RADIUS
    if name == "large ε":
        return gd.Newsvendor(UNDERAGE, OVERAGE), torch.distributions.Normal(torch.full((2,), 20.0), 1), contexts, 0.5
    return *ready[name], {"synthetic": RADIUS, "m5": 100.0, "navigation": 0.2}[name]


def timed(name: str, method: str, settings: dict[str, Any], ready: dict[str, tuple]) -> tuple[float, Any]:
    """Processor seconds for each context, and the solution."""
    problem, model, contexts, radius = case(name, ready)
    chosen = getattr(gd, method)(radius, **settings | ({"epsilon": 0.5} if name == "large ε" else {}))
    gd.solve(problem, model, contexts[:2], method=chosen)
    started = time.process_time()
    found = gd.solve(problem, model, contexts, method=chosen)
    return (time.process_time() - started) / len(contexts), found


if __name__ == "__main__":
    torch.set_num_threads(1)
    file = Path(sys.argv[1])
    name, method, settings, study = pickle.loads(file.read_bytes())
    seconds, found = timed(name, method, settings, studies(study))
    file.write_bytes(pickle.dumps((seconds, found.decision, list(map(str, found.status)))))
