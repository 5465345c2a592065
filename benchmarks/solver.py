"""`solve` beside a GeomLoss loop and an earlier release: M = 128, D = 20, width 128, radius 5, one thread.

Quality is 1 − gap / increase. The gap is the decision's exact worst loss over W2's ball, less the least loss that any
decision has against the adversary found. The increase is W2's optimum less the nominal one. A worse decision, or a
weaker adversary, can only lower it.
"""

import functools
import itertools
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

import gdro_dist as gd
from benchmarks.common import show, trained
from benchmarks.solver_peer import PlainLoop, cloud_on_the_edge
from gdro_dist.apps.inventory.models.vae import Decoder
from gdro_dist.generators.sampler import draw

RADIUS, EPSILON, COSTS = 5.0, 0.005, (20.0, 2.0)
CONTEXTS, PEER_CONTEXTS, ROUNDS = 96, 16, 3
PEER_STEPS, PEER_RATES, PEER_SCALINGS = (60, 90, 120, 150, 200, 300), (1e-3, 2e-3, 4e-3), (0.5, 0.6, 0.7, 0.8)
SCREENING_CONTEXTS = 4
PROBLEM = gd.Newsvendor(*COSTS)
INCREASE = math.sqrt(RADIUS * 20 * COSTS[0] * COSTS[1])


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """In processor time: everything here runs on one thread."""
    started = time.process_time()
    return work(), time.process_time() - started


def quality(decision: Tensor, cloud: Tensor, nominal: Tensor) -> Tensor:
    upper = gd.stress_test(PROBLEM, nominal, decision=decision, method=gd.W2(RADIUS)).certificate.upper_bound
    return 1 - (upper - gd.solve(PROBLEM, cloud, method=gd.Nominal()).nominal_loss) / INCREASE


def run_peer(loop: PlainLoop, draws: gd.Draws) -> tuple[float, Tensor]:
    """Seconds per context, and the quality. W2's decision and the last move into the ball cost the peer nothing."""
    starts, clouds, seconds = gd.solve(PROBLEM, draws.scenarios, method=gd.W2(RADIUS)).decision, [], 0.0
    for row in range(len(starts)):
        one, multiplier = draws.take([row]), INCREASE / (2 * RADIUS)
        module, spent = timed(lambda: loop.attack(PROBLEM, one, RADIUS, EPSILON, multiplier))  # noqa: B023
        clouds.append(cloud_on_the_edge(module, one, RADIUS, EPSILON))
        seconds += spent
    return seconds / len(starts), quality(starts, torch.stack(clouds), draws.scenarios)


def cheapest_peer(draws: gd.Draws, wanted: Tensor) -> tuple[PlainLoop, float, Tensor]:
    """The cheapest steps and scaling that reach the mean of the qualities `wanted` [B], at the best rate.

    A setting gets all contexts only if it comes close on the first few.
    """
    few = slice(SCREENING_CONTEXTS)

    @functools.cache
    def screen(loop: PlainLoop) -> tuple[float, float]:
        seconds, reached = run_peer(loop, draws.take(few))
        return seconds, float(reached.mean())

    rate = max(PEER_RATES, key=lambda rate: screen(PlainLoop(PEER_STEPS[2], rate, PEER_SCALINGS[2]))[1])
    per_step = {scaling: screen(PlainLoop(PEER_STEPS[0], rate, scaling))[0] for scaling in PEER_SCALINGS}
    loops = [PlainLoop(steps, rate, scaling) for steps in PEER_STEPS for scaling in PEER_SCALINGS]
    for loop in sorted(loops, key=lambda loop: loop.steps * per_step[loop.scaling]):
        if screen(loop)[1] > wanted[few].mean() - 0.004:
            seconds, reached = run_peer(loop, draws)
            if reached.mean() >= wanted.mean():
                return loop, seconds, reached
    sys.exit("No setting of the peer reached the quality of `solve`, so there is no ratio to give.")


def releases(generator: gd.TorchGenerator, contexts: Tensor, folders: dict[str, str]) -> dict[str, tuple]:
    """Each release's median seconds per context, steps and quality, from runs that take turns."""
    runs: dict[str, list[tuple]] = {name: [] for name in folders}
    with tempfile.TemporaryDirectory() as scratch:
        file, parts = Path(scratch, "work"), (generator.module, generator.encoder, generator.latent_dim)
        file.write_bytes(pickle.dumps((*parts, contexts, COSTS, RADIUS, EPSILON)))
        for _, (name, folder) in itertools.product(range(ROUNDS), folders.items()):
            script = Path(__file__).with_name("solver_release.py")
            subprocess.run([sys.executable, "-P", script, file], env=os.environ | {"PYTHONPATH": folder}, check=True)
            runs[name].append(pickle.loads(file.with_suffix(".solved").read_bytes()))
    assert all((own[0][-1] <= RADIUS).all() for own in runs.values()), "an adversary is outside the ball"
    return {
        name: (median(run[0] for run in own) / len(contexts), own[0][1], quality(*own[0][2:5]))
        for name, own in runs.items()
    }


def peers(generator: gd.TorchGenerator, contexts: Tensor, reached: Tensor) -> dict[str, tuple]:
    found: dict[str, tuple] = {}
    draws = draw(generator, contexts[:PEER_CONTEXTS], range(PEER_CONTEXTS), 0, 128)
    loop, seconds, peer = cheapest_peer(draws, reached[:PEER_CONTEXTS])
    found[f"GeomLoss loop, rate {loop.rate:g}, scaling {loop.scaling:g}"] = seconds, loop.steps, peer
    schedule = gd.Algorithm1(
        outer_steps=3,
        dual_steps=5,
        ascent_steps=20,
        ascent_rate=1e-3,
        dual_rate=0.1,
        decision_rate=0.1,
        multiplier=6.0,
        optimizer="adam",
    )
    method = gd.GDRO(RADIUS, epsilon=EPSILON, schedule=schedule)
    plain, seconds = timed(lambda: gd.solve(PROBLEM, generator, contexts[:2], method=method))
    found["Algorithm 1"] = seconds / 2, 300, quality(plain.decision, plain.scenarios, plain.nominal_scenarios)
    return found


def compare(name: str, generator: gd.TorchGenerator, contexts: Tensor, folders: dict[str, str]) -> list[dict]:
    found = releases(generator, contexts, folders)
    ours, _, reached = found["solve"]
    found |= peers(generator, contexts, reached) if name == "trained" else {}
    return [
        {"decoder": name, "solver": solver, "contexts": len(own), "steps": steps, "ms": 1e3 * seconds}
        | {"over solve": seconds / ours, "quality": float(own.mean()), "least": float(own.min())}
        for solver, (seconds, steps, own) in found.items()
    ]


def decoders() -> tuple[dict[str, gd.TorchGenerator], Tensor]:
    experiment = trained("synthetic")
    torch.manual_seed(0)
    fitted = experiment.model.module
    blank = Decoder(fitted.sizes[0], 4, 128, 20)
    blank.scaler.mean, blank.scaler.std = torch.full((20,), 25.0), torch.full((20,), 30.0)
    untrained = gd.TorchGenerator(blank, 4, encoder=experiment.model.encoder)
    return {"trained": experiment.model, "untrained": untrained}, experiment.dataset.validation.contexts[:CONTEXTS]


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
    folders = {"solve": str(Path(gd.__file__).parents[1])}
    folders |= {"baseline": arguments.baseline} if arguments.baseline else {}
    generators, contexts = decoders()
    show([row for name, generator in generators.items() for row in compare(name, generator, contexts, folders)])
    show(blur())
