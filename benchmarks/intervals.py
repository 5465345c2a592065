"""How often a comparison declares a difference in simulated studies that have none."""

from argparse import Namespace

import numpy as np
from scipy.signal import lfilter

from benchmarks.common import show
from gdro_dist.core.estimates import mean_interval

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


def main(arguments: Namespace) -> None:
    show([{"design": design, "declared": false_alarms(design, arguments.count or 1000)} for design in DESIGNS])
