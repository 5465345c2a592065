"""Service levels on generated problems, judged on new draws; and ceilings in steady worlds, by their age."""

import collections
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import gdro_dist as gd
from benchmarks.common import show
from gdro_dist.calibration.ceilings import AdaptiveCeiling
from gdro_dist.calibration.clock import Clock
from gdro_dist.engine.watchdog import Overrun, alarm

NEW_DRAWS, MOST_SECONDS = 200_000, 40.0
LEVELS, SIZES = (0.8, 0.9, 0.95, 0.99, 0.999), (1, 2, 3, 5, 10, 20, 50)
NOISES: dict[str, Callable[[Any], np.ndarray]] = {
    "normal": lambda shape: np.random.standard_normal(shape),
    "skewed": lambda shape: np.random.lognormal(0, 0.6, shape),
    "heavy": lambda shape: np.random.standard_t(4, shape),
    "bounded": lambda shape: np.random.uniform(-2, 2, shape),
    "counts": lambda shape: np.random.poisson(3, shape).astype(float),
}
EXCESSES = {"joint": lambda stock, demand: (demand - stock).amax(1), "pooled": lambda w, y: (y - w).relu().sum(1) - 5}
AGES = {"days 1 to 20": slice(20), "21 to 100": slice(20, 100), "later": slice(100, None)}


def service_problem(excess: Any, level: float, prices: Any) -> gd.Problem:
    cost, limit = torch.tensor(prices), gd.Chance(excess, level)
    return gd.Problem(lambda stock, demand: stock @ cost.to(stock), gd.Box(0), convex=True, constraints=[limit])


def trial(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 47])
    size, level = int(rng.choice(SIZES)), float(rng.choice(LEVELS))
    noise, excess = str(rng.choice(list(NOISES))), str(rng.choice(list(EXCESSES), p=[0.7, 0.3]))
    means, spreads, shared = rng.uniform(50, 150, size), rng.uniform(2, 15, size), rng.choice([0, 0.7])
    method = [gd.Nominal(), gd.Nominal(), gd.KL(1e-5), gd.W2(1e-3), gd.GDRO(1e-3)][seed % 5]  # radii that hardly help

    def model(context: Any, count: int) -> np.ndarray:
        return means + spreads * (NOISES[noise]((count, size)) + shared * NOISES[noise]((count, 1)))

    case = {"seed": seed, "method": method.kind, "products": size, "level": level, "noise": noise, "excess": excess}
    problem, started = service_problem(EXCESSES[excess], level, rng.uniform(1, 3, size)), time.process_time()
    try:
        with alarm(MOST_SECONDS):
            found = gd.solve(problem, model, method=method, seed=seed)
    except Overrun:
        return case | {"status": "stopped", "of the allowance": np.nan, "seconds": MOST_SECONDS}
    seconds = time.process_time() - started
    np.random.seed(seed)
    broken = float((EXCESSES[excess](found.decision[0], torch.tensor(model(None, NEW_DRAWS))) > 0).double().mean())
    return case | {"status": str(found.status[0]), "of the allowance": broken / (1 - level), "seconds": seconds}


def joint_level_with_gdro() -> dict[str, Any]:
    problem, row = service_problem(EXCESSES["joint"], 0.99, np.ones(20)), {}
    for method in (gd.Nominal(), gd.GDRO(1.0)):
        started = time.process_time()
        found = gd.solve(problem, lambda context, count: np.random.normal(100, 10, (count, 20)), method=method)
        row[method.kind] = f"{found.status[0]} at {found.decision.mean():.1f}, {time.process_time() - started:.1f} s"
    return row


def coverage(level: float, worlds: int, days: int = 400) -> dict[str, Any]:
    """The costs are skewed, and half as spread again as the model believes."""
    costs, ones = np.random.default_rng(0).gamma(2, 1.1, (worlds, days)), np.ones(days)
    ceilings = np.array(
        [AdaptiveCeiling(level).replay(each, 2 * ones, ones, ones, Clock.in_turn(days)) for each in costs]
    )
    return {"level": level} | {age: float((costs <= ceilings)[:, span].mean()) for age, span in AGES.items()}


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    show([joint_level_with_gdro()])
    show([coverage(level, 500) for level in (0.8, 0.9, 0.99)])
    rows = []
    for seed in range(arguments.first, arguments.first + (arguments.count or 200)):
        rows.append(row := trial(seed))
        if row["status"] != "converged" or row["of the allowance"] > 1.1 or row["seconds"] > 15:
            print(row, flush=True)
    shares = [row["of the allowance"] for row in rows if row["status"] == "converged"]
    seconds = [row["seconds"] for row in rows]
    print(dict(collections.Counter(row["status"] for row in rows)))
    print(
        f"Of its allowance, a converged level used {np.median(shares):.2f} in the median and {max(shares):.2f} at most."
    )
    print(f"Seconds each: median {np.median(seconds):.1f}, most {max(seconds):.0f}.")
