"""Times `solve` under whichever release is on the path, for benchmarks/solver.py. It uses only 0.2.0's names."""

import pickle
import sys
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import gdro_dist as gd

RADIUS, EPSILON, UNDERAGE, OVERAGE = 5.0, 0.005, 20.0, 2.0


class Decoder(nn.Module):
    """The synthetic experiment's decoder, as a user would hold it: two hidden layers, from its saved weights."""

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        for name in ("from_latent", "from_context", "hidden", "output"):
            outputs, inputs = weights[f"{name}.weight"].shape
            self.add_module(name, nn.Linear(inputs, outputs, bias=f"{name}.bias" in weights))
        self.load_state_dict(weights, strict=False)
        self.mean, self.std = weights["scaler.mean"], weights["scaler.std"]

    def forward(self: Any, noise: Tensor, encoding: Tensor) -> Tensor:
        features, mean, std = encoding.split([self.from_context.in_features, noise.shape[1], noise.shape[1]])
        first = (self.from_latent(mean + std * noise) + self.from_context(features)).relu()
        return (self.output(self.hidden(first).relu()) * self.std + self.mean).relu()


def shortfall(order: Tensor, demand: Tensor) -> Tensor:
    return (UNDERAGE * (demand - order).relu() + OVERAGE * (order - demand).relu()).sum(-1)


def timed(case: str, weights: dict[str, Tensor], contexts: Tensor) -> tuple[float, dict[str, Any]]:
    """A case is 'built-in GDRO', 'own W2', 'own W2 on scenarios', 'own W2 weighted' and so on."""
    loss, name, *given = case.split()
    problem = (
        gd.Problem(shortfall, gd.Box(0), convex=True, outcome_floor=0)
        if loss == "own"
        else gd.Newsvendor(UNDERAGE, OVERAGE)
    )
    method = {"Nominal": gd.Nominal(), "W2": gd.W2(RADIUS), "GDRO": gd.GDRO(RADIUS, epsilon=EPSILON)}[name]
    generator = gd.TorchGenerator(Decoder(weights), 4)
    scenarios = gd.solve(gd.Newsvendor(1, 1), generator, contexts, method=gd.Nominal()).nominal_scenarios
    shares = 1 + 0.01 * torch.linspace(-1, 1, scenarios.shape[1]) if given == ["weighted"] else None

    def solve(rows: slice) -> Any:
        if given:
            return gd.solve(problem, scenarios[rows], method=method, weights=shares)
        return gd.solve(problem, generator, contexts[rows], method=method)

    solve(slice(2))
    started = time.process_time()
    found = solve(slice(None))
    seconds = (time.process_time() - started) / len(contexts)
    assert (found.certificate.divergence_upper <= RADIUS).all(), "an adversary is outside the ball"
    parts = {name: getattr(found, name) for name in ("decision", "scenarios", "nominal_scenarios")}
    return seconds, parts | {"converged": sum(each == "converged" for each in found.status) / len(contexts)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    file = Path(sys.argv[1])
    cases, *given = pickle.loads(file.read_bytes())
    file.with_suffix(".solved").write_bytes(pickle.dumps({case: timed(case, *given) for case in cases}))
