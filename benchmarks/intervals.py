"""How often a comparison declares a difference in simulated studies that have none, and how often a mean is covered."""

from argparse import Namespace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.common import show
from gdro_dist.core.estimates import mean_interval
from gdro_dist.experiments.metrics import Design, with_intervals
from gdro_dist.problems.base import Metric

# Seeds, whether they share their days, and the correlation of one day with the next.
DESIGNS = {
    "shared days": (3, True, 0.0),
    "new data for each seed": (3, False, 0.0),
    "correlated days": (1, True, 0.6),
    "correlated and shared days": (3, True, 0.6),
}


def false_alarms(design: str, studies: int) -> float:
    (seeds, is_crossed, correlation), found = DESIGNS[design], 0
    for study in range(studies):
        rng = np.random.default_rng([study, 33])
        days = int(rng.choice([32, 100, 300]))
        shocks = rng.standard_t(5, (1 if is_crossed else seeds, 50 + days))
        gaps = lfilter([1], [1, -correlation], shocks)[:, 50:] + 0.3 * rng.normal(size=(seeds, days))
        gaps += 0.05 * rng.normal(size=(seeds, 1)) * (seeds > 1)
        labels = np.tile(np.arange(days), seeds), np.repeat(np.arange(seeds), days)
        low, high = mean_interval(gaps.ravel(), *labels, is_ordered=correlation > 0, is_crossed=is_crossed)
        found += not low <= 0 <= high
    return found / studies


def sweep_coverage(sweeps: int) -> float:
    """How often a sweep's interval holds the true mean cost, where its 2 to 8 seeds share 20 to 300 skewed days."""
    covered = 0
    for sweep in range(sweeps):
        rng = np.random.default_rng([sweep, 51])
        seeds, days, of_a_seed = int(rng.integers(2, 9)), int(rng.choice([20, 100, 300])), rng.choice([0.01, 0.1, 0.3])
        costs = rng.gamma(2, 0.7, days) + of_a_seed * rng.normal(size=(seeds, 1)) + 0.2 * rng.normal(size=(seeds, days))
        labels = {"seed": np.repeat(range(seeds), days), "block": np.tile(range(days), seeds)}
        results = pd.DataFrame(labels | {"slice": "all", "method": "nominal", "cost": costs.ravel()})
        summary = pd.DataFrame([{"slice": "all", "method": "nominal", "mean_cost": costs.mean()}])
        row = with_intervals(summary, results, [], {"cost": Metric()}, Design()).iloc[0]
        covered += row["mean_cost_low"] <= 1.4 <= row["mean_cost_high"]
    return covered / sweeps


def main(arguments: Namespace) -> None:
    show([{"design": design, "declared": false_alarms(design, arguments.count or 1000)} for design in DESIGNS])
    print(f"A sweep's interval held the true mean cost in {sweep_coverage(arguments.count or 1000):.1%} of sweeps.")
