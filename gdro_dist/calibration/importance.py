"""Which settings mattered in a search, as far as its trials can show.

The trials are ranked: first by how far they ran, since the scheduler stops the poor ones, and then by their objective.
A setting's importance is the share of the ranks' variance that its values explain, (H − k + 1) / (n − k) for the
statistic H of Kruskal and Wallis (1952) over k groups of n trials. A range is cut into three groups.
"""

from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.calibration.criterion import Range
from gdro_dist.calibration.trials import Trial

_FEWEST_IN_A_GROUP, _PARTS, _FALSE_ALARM = 3, 3, 0.05


def importance_of(trials: list[Trial], ranges: dict[str, Range | list[Any]]) -> dict[str, float]:
    """Only the settings whose share is more than chance would give to any of them, the largest first."""
    from scipy.stats import kruskal  # slow to import

    trials = [trial for trial in trials if trial.error is None and trial.point and np.isfinite(trial.objective)]
    order = [(-trial.share, trial.objective) for trial in trials]
    ranks, shares = pd.Series([sorted(order).index(place) for place in order]), {}
    for name, span in ranges.items() if ranks.nunique() > 1 else ():
        values = pd.Series([(trial.point or {}).get(name) for trial in trials])
        kinds = values.map(str) if isinstance(span, list) else np.ceil(_PARTS * values.astype(float).rank(pct=True))
        groups = [group for _, group in ranks.groupby(kinds) if len(group) >= _FEWEST_IN_A_GROUP]
        if len(groups) > 1 and pd.concat(groups).nunique() > 1:
            statistic, chance = kruskal(*groups)
            if chance < _FALSE_ALARM / len(ranges):
                shares[name] = float((statistic - len(groups) + 1) / (sum(map(len, groups)) - len(groups)))
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))
