"""The default GDRO beside an expert's batched loop and an earlier release, on one thread.

No constant of the solver was chosen on this seed or these test contexts. Quality is measured on 4,096 new latents, as
shares of the increase of W2's optimum over the nominal one, which no generator can pass:
    harm: the least loss that any decision has against the adversary, scaled back into the ball if it is outside
    regret: the decision's worst loss over W2's ball, less the best decision's
"""

import itertools
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

import gdro_dist as gd
from benchmarks import solver_release
from benchmarks.common import show
from benchmarks.solver_peer import BatchedLoop, clouds_of
from benchmarks.solver_release import OVERAGE, RADIUS, UNDERAGE, case, studies
from gdro_dist.generators.sampler import draw

SEED, NEW_LATENTS, ROUNDS, CHUNK = 41, 4096, 3, 16
LATENTS, STEPS = (128, 256, 512), (30, 50, 75, 110, 160, 240)
RATES, DECISION_RATES = (1e-3, 2e-3, 4e-3), (0.1, 0.3)
NEWSVENDOR = gd.Newsvendor(UNDERAGE, OVERAGE)
MULTIPLIER = (RADIUS * 20 * UNDERAGE * OVERAGE) ** 0.5 / (2 * RADIUS)  # the right one for W2, which the peer is given


class Judge:
    """Of decisions and adversaries on new nominal draws [B, n, D]. It judges the first B contexts."""

    def __init__(self, problem: Any, nominal: Tensor, contexts: Tensor, radius: float) -> None:
        self.problem, self.nominal, self.contexts, self.radius = problem, nominal, contexts, radius
        self.least, self.robust = self._optimum(nominal, gd.Nominal()), self._optimum(nominal, gd.W2(radius))

    def _optimum(self, cloud: Tensor, method: Any) -> Tensor:
        return gd.solve(self.problem, cloud, self.contexts, method=method).worst_case_loss

    def regret(self, decision: Tensor) -> float:
        decision = decision[: len(self.nominal)]
        worst = gd.stress_test(self.problem, self.nominal, self.contexts, decision=decision, method=gd.W2(self.radius))
        return float((worst.worst_case_loss - self.robust).mean() / (self.robust - self.least).mean())

    def adversary(self, cloud: Tensor) -> dict[str, float]:
        cloud = cloud[: len(self.nominal)]
        used = (cloud - self.nominal).square().sum(2).mean(1) / self.radius
        inside = torch.lerp(self.nominal, cloud, used.clamp(min=1).rsqrt()[:, None, None])
        harm = (self._optimum(inside, gd.Nominal()) - self.least).mean() / (self.robust - self.least).mean()
        return {"harm": float(harm), "of the radius": float(used.mean())}


def _new_draws(model: Any, contexts: Tensor) -> Tensor:
    return gd.solve(gd.Newsvendor(1, 1), model, contexts, method=gd.Nominal()).sample(model, contexts, NEW_LATENTS)


def _row(label: str, runs: list[tuple[float, Any, list]], judge: Judge | None) -> dict[str, Any]:
    _, decision, status = runs[0]
    row = {
        "solver": label,
        "ms": 1e3 * median(run[0] for run in runs),
        "converged": status.count("converged") / len(status),
    }
    return row | ({} if judge is None else {"regret": judge.regret(decision)})


def _released(folder: str, name: str, method: str, settings: dict, study: dict) -> tuple[float, Tensor, list]:
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "work")).write_bytes(pickle.dumps((name, method, settings, study)))
        command = [sys.executable, "-P", "-W", "ignore", solver_release.__file__, str(file)]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": folder}, check=True)
        return pickle.loads(file.read_bytes())


def compare(name: str, method: str, study: dict, baseline: str | None) -> list[dict[str, Any]]:
    """With and without the proof, and the earlier release. All take turns, since a machine's speed drifts."""
    problem, model, contexts, radius = case(name, trained := studies(study))
    judged = NEWSVENDOR if name == "own loss" else problem
    first = contexts if isinstance(judged, gd.Newsvendor) else contexts[:2]  # without a closed form it is slow
    judge = None if name == "navigation" else Judge(judged, _new_draws(model, first), first, radius)
    settings = {"samples": 32} if name == "navigation" else {"samples": 128} if name == "large ε" else {}
    runs, solutions = dict[str, list](), {}
    for _ in range(ROUNDS):
        for label, own in (("default", {}), ("prove=True", {"prove": True}))[: 1 + (method == "GDRO")]:
            seconds, solutions[label] = solver_release.timed(name, method, settings | own, trained)
            runs.setdefault(label, []).append((seconds, solutions[label].decision, list(solutions[label].status)))
        if baseline:
            runs.setdefault("baseline", []).append(_released(baseline, name, method, settings, study))
    rows = [{"case": f"{name}, {method}"} | _row(label, own, judge) for label, own in runs.items()]
    for row, found in zip(rows, solutions.values() if judge and method == "GDRO" else ()):
        row |= judge.adversary(found.sample(model, contexts, NEW_LATENTS))  # type: ignore[union-attr]
    return rows


def _quickest(tried: list[dict[str, Any]], wanted: dict[str, Any]) -> dict[str, Any] | None:
    equal = [row for row in tried if row["harm"] > wanted["harm"] - 0.01 and row["regret"] < wanted["regret"] + 0.005]
    return min(equal, key=lambda row: row["ms"], default=None)


def expert(trained: dict[str, tuple], wanted: dict[str, Any]) -> dict[str, Any]:
    """The quickest setting whose harm is within 0.01 of ours, and whose regret within 0.005; or else of its best."""
    _, model, contexts = trained["synthetic"]
    new = draw(model, contexts[:CHUNK], range(CHUNK), 1, NEW_LATENTS)
    judge, tried = Judge(NEWSVENDOR, new.scenarios, contexts[:CHUNK], RADIUS), list[dict[str, Any]]()
    for latents, steps in sorted(itertools.product(LATENTS, STEPS), key=lambda pair: (pair[0] + 128) * pair[1]):
        draws = draw(model, contexts[:CHUNK], range(CHUNK), 0, latents, "sobol")
        for rates in itertools.product(RATES, DECISION_RATES):
            started = time.process_time()
            weights, decision = (loop := BatchedLoop(steps, *rates)).attack(draws, MULTIPLIER)
            row = {"solver": f"{loop}, {latents} latents", "ms": 1e3 * (time.process_time() - started) / CHUNK}
            tried.append(row | judge.adversary(clouds_of(weights, new)) | {"regret": judge.regret(decision)})
        if quickest := _quickest(tried, wanted):
            return quickest
    best = max(tried, key=lambda row: row["harm"] - row["regret"])
    return _quickest(tried, best) or best


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gd.Notice)
    synthetic, baseline = {"synthetic": [f"seed={SEED}"]}, arguments.baseline
    rows = compare("own loss", "GDRO", synthetic, baseline)
    show(rows)
    wanted = rows[0]
    show(compare("synthetic", "GDRO", synthetic, baseline) + compare("own loss", "W2", synthetic, baseline))
    for name, method in (("bid", "GDRO"), ("bid", "W2"), ("mean-CVaR", "GDRO"), ("large ε", "GDRO")):
        show(compare(name, method, {}, baseline))
    if arguments.m5:
        rows = compare("m5", "GDRO", {"m5": [f"data.path={arguments.m5}"]}, baseline)
        show(rows)
    if arguments.eth_ucy and arguments.sgan:
        paths = [f"data.path={arguments.eth_ucy}", f"generator.checkpoint={arguments.sgan}/zara1_12_model.pt"]
        paths += ["data.test_contexts=4", "data.validation_contexts=4"]
        show(compare("navigation", "GDRO", {"navigation": paths}, baseline))
    show([expert(studies(synthetic), wanted)])
