"""`solve` beside hand-written loops and an earlier release: M = 128, D = 20, width 128, radius 5, one thread.

The decoder is trained on a seed, and the contexts are test contexts, that none of the solver's constants was chosen on.

Quality is 1 − gap / increase. The gap is the decision's exact worst loss over W2's ball, less the least loss that any
decision has against the adversary found. The increase is W2's optimum less the nominal one. A worse decision, or a
weaker adversary, can only lower it.
"""

import itertools
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

import gdro_dist as gd
from benchmarks import solver_release
from benchmarks.common import show, trained
from benchmarks.solver_peer import BatchedLoop, GeomLossLoop, clouds_on_the_edge
from benchmarks.solver_release import EPSILON, OVERAGE, RADIUS, UNDERAGE
from gdro_dist.generators.sampler import draw

SEED, CONTEXTS, CHUNK, ROUNDS = 41, 48, 16, 5
STEPS, RATES, DECISION_RATES = (30, 40, 50, 60, 75, 90, 120, 150, 200, 300), (1e-3, 2e-3, 4e-3), (0.1, 0.3)
OWN = ["own GDRO", "own W2", "own Nominal"]
WEIGHTED = [
    f"{loss} {given}" for loss in ("built-in GDRO", "built-in W2", *OWN) for given in ("on scenarios", "weighted")
]
PROBLEM = gd.Newsvendor(UNDERAGE, OVERAGE)
INCREASE = math.sqrt(RADIUS * 20 * UNDERAGE * OVERAGE)
MULTIPLIER = INCREASE / (2 * RADIUS)  # the right one for W2, which the peers are given


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """In processor time: everything here runs on one thread."""
    started = time.process_time()
    return work(), time.process_time() - started


def quality(decision: Tensor, cloud: Tensor, nominal: Tensor) -> Tensor:
    upper = gd.stress_test(PROBLEM, nominal, decision=decision, method=gd.W2(RADIUS)).certificate.upper_bound
    return 1 - (upper - gd.solve(PROBLEM, cloud, method=gd.Nominal()).nominal_loss) / INCREASE


def run_batched(loop: BatchedLoop, draws: gd.Draws) -> tuple[float, Tensor]:
    """Seconds per context, and the quality. Sampling and the last move into the ball cost the peer nothing.

    For the built-in loss it gets W2's decision for nothing too.
    """
    seconds, reached = 0.0, []
    for first in range(0, len(draws.scenarios), CHUNK):
        chunk = draws.take(slice(first, first + CHUNK))
        (weights, decision), spent = timed(lambda: loop.attack(chunk, MULTIPLIER))  # noqa: B023
        if loop.decision_rate is None:
            decision = gd.solve(PROBLEM, chunk.scenarios, method=gd.W2(RADIUS)).decision
        reached.append(quality(decision, clouds_on_the_edge(weights, chunk, EPSILON), chunk.scenarios))
        seconds += spent
    return seconds / len(draws.scenarios), torch.cat(reached)


def cheapest_batched(draws: gd.Draws, wanted: Tensor, decision_rates: tuple) -> BatchedLoop:
    """The fewest steps that reach the mean of the qualities `wanted` on the first chunk; or else the best setting."""
    few, tried = draws.take(slice(CHUNK)), {}
    for steps in STEPS:
        for rates in itertools.product(RATES, decision_rates):
            tried[BatchedLoop(steps, *rates)] = float(run_batched(BatchedLoop(steps, *rates), few)[1].mean())
        if max(tried.values()) >= wanted[:CHUNK].mean():
            break
    return max(tried, key=tried.__getitem__)


def run_geomloss(draws: gd.Draws) -> tuple[float, Tensor]:
    loop, few = GeomLossLoop(150, 2e-3, 0.8), draws.take(slice(4))
    runs = [timed(lambda: loop.attack(PROBLEM, few.take([row]), RADIUS, EPSILON, MULTIPLIER)) for row in range(4)]  # noqa: B023
    weights = {name: torch.cat([run[0][name] for run in runs]) for name in runs[0][0]}
    decision = gd.solve(PROBLEM, few.scenarios, method=gd.W2(RADIUS)).decision
    return sum(run[1] for run in runs) / 4, quality(decision, clouds_on_the_edge(weights, few, EPSILON), few.scenarios)


def run_release(folder: str, cases: list[str], weights: dict[str, Tensor], contexts: Tensor) -> dict[str, tuple]:
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "work")).write_bytes(pickle.dumps((cases, weights, contexts)))
        subprocess.run(
            [sys.executable, "-P", solver_release.__file__, file], env=os.environ | {"PYTHONPATH": folder}, check=True
        )
        return pickle.loads(file.with_suffix(".solved").read_bytes())


def blur() -> list[dict]:
    """The same solve at a small ε, and at one that is large beside the points' spacing."""
    clouds = 20 + torch.randn(16, 128, 2, generator=torch.Generator().manual_seed(0))
    rows: list[dict] = []
    for epsilon in (None, 0.5):
        method = gd.GDRO(0.5, epsilon=epsilon)
        runs = [timed(lambda: gd.solve(PROBLEM, clouds, method=method)) for _ in range(3)]  # noqa: B023
        converged = sum(status == "converged" for status in runs[0][0].status)
        rows.append(
            {"epsilon": epsilon or "default", "ms": 1e3 * median(t for _, t in runs) / 16, "converged": converged}
        )
    return [row | {"over default": row["ms"] / rows[0]["ms"]} for row in rows]


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    experiment = trained("synthetic", f"seed={SEED}")
    weights = dict(experiment.model.module.state_dict())
    contexts = experiment.model.encode(experiment.dataset.test.contexts[:CONTEXTS]).detach()
    draws = draw(gd.TorchGenerator(solver_release.Decoder(weights), 4), contexts, range(CONTEXTS), 0, 128)
    seconds, notes = defaultdict(list), defaultdict[str, dict](dict)

    def record(name: str, spent: float, found: dict[str, Any] | Tensor) -> Tensor:
        reached = found
        if isinstance(found, dict):
            reached = quality(found["decision"], found["scenarios"], found["nominal_scenarios"])
            notes[name]["converged"] = found["converged"]
        assert isinstance(reached, Tensor)
        seconds[name].append(spent)
        notes[name] |= (
            {"quality": float(reached.mean()), "least": float(reached.min())} if "Nominal" not in name else {}
        )
        return reached

    def ours(case: str) -> Tensor:
        return record(case, *solver_release.timed(case, weights, contexts))

    peers = [
        cheapest_batched(draws, ours(case), rates)
        for case, rates in (("built-in GDRO", (None,)), ("own GDRO", DECISION_RATES))
    ]
    seconds.clear()
    for turn in range(ROUNDS):  # all take turns, since the machine's speed drifts
        for case, peer in zip(("built-in GDRO", "own GDRO"), peers):
            ours(case)
            record(str(peer), *run_batched(peer, draws))
        for case in [*OWN[1:], *WEIGHTED * (turn < 3)]:
            ours(case)
        if arguments.baseline and turn < 3:
            for case, found in run_release(
                arguments.baseline, ["built-in GDRO", *OWN], weights, contexts[:CHUNK]
            ).items():
                record(f"{case}, baseline", *found)
    record("GeomLoss loop", *run_geomloss(draws))
    unit = median(seconds["built-in GDRO"])
    show(
        [
            {"solver": name, "ms": 1e3 * median(own), "over built-in": median(own) / unit} | notes[name]
            for name, own in seconds.items()
        ]
    )
    show(blur())
