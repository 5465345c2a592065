"""How often a recommendation claims a gain beyond noise, and what the default choice costs beside the best radius.

Each study calibrates three methods on the newsvendor of `choice.py`, where W2's orders and all true costs have closed
forms. The other two move only some of the products. The ladder, the search and the recommendation are the product's.
"""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
from scipy.stats import norm

import gdro_dist as gd
from benchmarks.choice import CONTEXTS, OVERAGE, PRODUCTS, SHARED, UNDERAGE, orders, true_cost
from benchmarks.common import show
from gdro_dist.calibration.choice import ValidationCosts
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.ladder import first_rungs
from gdro_dist.calibration.recommendation import Contender, recommend
from gdro_dist.calibration.routine import Calibrator

MOVED = {"all": PRODUCTS, "most": 7, "some": 3}  # products
BIASES = (0.0, 0.5, 2.0)  # in standard deviations


def _calibrator(demand: np.ndarray, risk: np.ndarray, moved: int, seed: int) -> Calibrator:
    radii, criterion = list[float](), Criterion()

    def solve(more: list[float]) -> ValidationCosts:
        radii[:] = sorted(radii + more)
        short = demand[:, None] - orders(np.outer(radii, np.arange(PRODUCTS) < moved))
        costs = np.maximum(UNDERAGE * short, -OVERAGE * short).sum(2)
        return ValidationCosts(np.array(radii), costs, risk, np.arange(CONTEXTS), criterion)

    scale = float(np.square(demand).sum(1).mean()), float(PRODUCTS)
    rungs = first_rungs(gd.W2(), gd.Newsvendor(UNDERAGE, OVERAGE), scale, criterion.path_points, None)
    return Calibrator("W2", gd.W2(), rungs, seed).climbed(solve)


def study(bias: float, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, 48])
    shared, own = rng.normal(size=(CONTEXTS, 1)), rng.normal(size=(CONTEXTS, PRODUCTS))
    demand, risk = bias + SHARED**0.5 * shared + (1 - SHARED) ** 0.5 * own, rng.random(CONTEXTS)
    contenders, true_costs = [], {"nominal": true_cost(np.array(norm.ppf(0.9) - bias))}
    for label, moved in MOVED.items():
        calibrator = _calibrator(demand, risk, moved, seed)
        choice, table = calibrator.choice(np.full(CONTEXTS, np.nan)), calibrator.table
        radii = np.outer(table.radii_under(choice.candidate.radius), np.arange(PRODUCTS) < moved)
        true_costs[label] = true_cost(orders(radii) - bias)
        if choice.candidate.complexity:
            complexity = (choice.candidate.complexity,)
            contenders.append(Contender(label, complexity, pd.Series(choice.costs), trials=table.settings.trials))
    found = recommend([Contender("nominal", (0,), pd.Series(table.costs[:, 0])), *contenders], table.settings)
    excess = true_costs[found.label] / true_cost(np.array(norm.ppf(0.9))) - 1
    return {"claims": "more than noise" in found.why, "is robust": found.label != "nominal", "excess": excess}


def main(arguments: Namespace) -> None:
    warnings.simplefilter("ignore")
    for bias in BIASES:
        count = arguments.count or (40 if bias else 200)
        rows = pd.DataFrame([study(bias, arguments.first + seed) for seed in range(count)])
        show([{"bias": bias, "studies": count, **rows.mean(), "most excess": rows["excess"].max()}])
