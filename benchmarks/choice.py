"""How far a chosen radius rule is from the best one, over many simulated validation sets.

A newsvendor of 10 products trusts N(0, 1). The truth is shifted by a bias that may rise with a risk score, and has a
shock that all products share. W2's orders and every rule's true cost then have closed forms.
"""

from argparse import Namespace

import numpy as np
from scipy.stats import norm

import gdro_dist as gd
from benchmarks.common import show
from gdro_dist.calibration.choice import ValidationCosts
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.ladder import first_rungs
from gdro_dist.calibration.trials import search

UNDERAGE, OVERAGE, PRODUCTS, SHARED = 9.0, 1.0, 10, 0.5
CONTEXTS, SETS = 100, 60
WORLDS = {"a right model": (0.0, 0.0), "a steady bias": (0.25, 0.0), "a bias at high risk": (0.0, 0.8)}


def orders(radius: np.ndarray) -> np.ndarray:
    return norm.ppf(0.9) + (UNDERAGE - OVERAGE) * np.sqrt(radius / (PRODUCTS * UNDERAGE * OVERAGE)) / 2


def true_cost(above_the_mean: np.ndarray) -> float:
    short = norm.pdf(above_the_mean) - above_the_mean * norm.sf(above_the_mean)
    return float(np.mean((UNDERAGE + OVERAGE) * short + OVERAGE * above_the_mean))


def compare(name: str, steady: float, rising: float) -> list[dict]:
    radii = np.array(first_rungs(gd.W2(), gd.Newsvendor(1, 1), (0.0, 0.0), 7, largest=10.0))
    found: dict[str, list[tuple[float, float]]] = {}
    for seed in range(SETS):
        rng = np.random.default_rng(seed)
        risk = rng.random(CONTEXTS)
        bias = steady + rising * (2 * risk - 1).clip(0)
        noise = SHARED**0.5 * rng.normal(size=(CONTEXTS, 1)) + (1 - SHARED) ** 0.5 * rng.normal(
            size=(CONTEXTS, PRODUCTS)
        )
        short = (bias[:, None] + noise)[:, None] - orders(radii)[:, None]
        costs = np.maximum(UNDERAGE * short, -OVERAGE * short).sum(2)
        validation = ValidationCosts(radii, costs, risk, np.arange(CONTEXTS), Criterion(caution=0))
        trials = search(validation, seed)
        bagged = validation.choose([(trial.candidate, trial.costs) for trial in trials if trial.costs is not None])
        for way, chosen in (("best trial", min(trials, key=lambda each: each.objective).candidate), ("bagged", bagged)):
            miss = orders(validation.radii_under(chosen.radius)) - bias - norm.ppf(0.9)  # the best rule has none
            excess = true_cost(miss + norm.ppf(0.9)) / true_cost(np.array(norm.ppf(0.9))) - 1
            found.setdefault(way, []).append((float(np.sqrt(np.mean(miss**2))), 100 * excess))
    return [
        {"world": name, "choice": way, "distance": distance.mean(), "excess %": excess.mean()}
        | {"excess %, 9th decile": np.quantile(excess, 0.9)}
        for way, (distance, excess) in ((way, np.array(own).T) for way, own in found.items())
    ]


def main(arguments: Namespace) -> None:
    show([row for name, world in WORLDS.items() for row in compare(name, *world)])
