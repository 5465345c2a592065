"""W1 and the reweighting balls against CVXPY on the same convex problems, and W2 against GDRO on a sampler.

A ratio is our processor time over the peer's, each the least of a few turns. CVXPY's includes building its program, as
a user's would. `excess` is how far our worst case lies above CVXPY's optimum, as a share of it.
"""

import functools
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch

import gdro_dist as gd
from benchmarks.common import show
from benchmarks.random_problems import reweighted
from benchmarks.solver_release import SmallDecoder, case, shortfall

FEATURES, TURNS = 10, 3
RADII = {"W1": 0.05, "KL": 0.1, "ChiSquare": 0.3, "TotalVariation": 0.05, "CVaR": 0.5}
SIZES = ((1, 100), (1, 1000), (64, 100))  # contexts, and scenarios in each


@dataclass(frozen=True)
class Fit:
    """A linear model's loss in a row of features and a label. It is 1-Lipschitz in the prediction."""

    in_torch: Callable[[Any, Any], Any]  # (prediction, label)
    in_cvxpy: Callable[[Any, Any], Any]
    has_classes: bool


FITS = {
    "logistic": Fit(
        lambda p, y: torch.nn.functional.softplus(-y * p), lambda p, y: cp.logistic(-cp.multiply(y, p)), True
    ),
    "hinge": Fit(lambda p, y: (1 - y * p).relu(), lambda p, y: cp.pos(1 - cp.multiply(y, p)), True),
    "absolute": Fit(lambda p, y: (y - p).abs(), lambda p, y: cp.abs(y - p), False),
}


def _table(fit: Fit, contexts: int, scenarios: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(contexts, scenarios, FEATURES))
    labels = features @ rng.normal(size=FEATURES) / 2 + rng.normal(size=(contexts, scenarios))
    return np.concatenate([features, (np.sign(labels) if fit.has_classes else labels)[..., None]], 2)


def _by_cvxpy(fit: Fit, ball: str, table: np.ndarray) -> np.ndarray:
    optima = []
    for rows in table:
        weights = cp.Variable(FEATURES)
        losses = fit.in_cvxpy(rows[:, :-1] @ weights, rows[:, -1])
        if ball == "W1":
            value, rules = cp.mean(losses) + RADII[ball] * cp.norm(weights), list[Any]()
        else:
            value, rules = reweighted(ball, losses, np.full(len(rows), 1 / len(rows)), RADII[ball])
        optima.append(cp.Problem(cp.Minimize(value), rules).solve(solver="CLARABEL"))
    return np.array(optima)


def _by_us(fit: Fit, ball: str, table: np.ndarray) -> gd.Solution:
    problem = gd.Problem(lambda w, y: fit.in_torch(y[:, :-1] @ w, y[:, -1]), initial=np.zeros(FEATURES), convex=True)
    fixed_labels = {"scale": [1] * FEATURES + [0]} if ball == "W1" else {}
    return gd.solve(problem, table, method=getattr(gd, ball)(RADII[ball], **fixed_labels))


def _quickest(work: Callable[[], Any], turns: int) -> tuple[Any, float]:
    seconds = []
    for _ in range(turns):
        started = time.process_time()
        result = work()
        seconds.append(time.process_time() - started)
    return result, min(seconds)


def against_cvxpy(name: str, ball: str, contexts: int, scenarios: int) -> dict[str, Any]:
    terms, turns = (FITS[name], ball, _table(FITS[name], contexts, scenarios)), TURNS if contexts == 1 else 1
    row = {"ball": ball, "loss": name, "contexts": contexts, "scenarios": scenarios}
    found, ours = _quickest(functools.partial(_by_us, *terms), turns)
    row |= {"ms": 1e3 * ours, "converged": np.mean([status == "converged" for status in found.status])}
    try:
        optima, theirs = _quickest(functools.partial(_by_cvxpy, *terms), turns)
    except cp.SolverError:
        return row
    excess = (found.worst_case_loss.numpy() / optima - 1).max()
    return row | {"CVXPY ms": 1e3 * theirs, "ratio": ours / theirs, "excess": excess}


def against_gdro(name: str) -> dict[str, Any]:
    problem, model, contexts, radius = case("bid", {})
    if name == "newsvendor":
        problem = gd.Problem(shortfall, gd.Box(0), convex=True, outcome_floor=0)
        model, radius = gd.TorchGenerator(SmallDecoder(20, 40, 40), 8), 5.0
    found, seconds = {}, {}
    for label, method in (("GDRO", gd.GDRO(radius)), ("W2", gd.W2(radius))):
        solve = functools.partial(gd.solve, problem, model, contexts, method=method)
        found[label], seconds[label] = _quickest(solve, TURNS)
    proved = gd.solve(problem, model, contexts[:2], method=gd.W2(radius, prove=True))
    attacks = (
        gd.stress_test(problem, proved.nominal_scenarios, decision=each.decision[:2], method=gd.W2(radius))
        for each in (found["W2"], proved)
    )
    quick, best = (attack.worst_case_loss for attack in attacks)
    row = {"loss": name} | {f"{label} ms": 1e3 * spent / len(contexts) for label, spent in seconds.items()}
    row |= {"ratio": seconds["W2"] / seconds["GDRO"], "converged": np.mean(np.array(found["W2"].status) == "converged")}
    return row | {"regret": float(((quick - best) / (best - proved.nominal_loss)).mean())}


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    show([against_gdro(name) for name in ("newsvendor", "bid")])
    show([against_cvxpy(name, ball, *size) for size in SIZES for ball in RADII for name in FITS])
