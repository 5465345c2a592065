"""Summaries of result rows, and how sure we can be of a difference."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

_COUNTS = ["collisions", "near_misses", "arrivals"]
_MEANS = ["regret", "stockout", "mean_order", "min_distance", "terminal_gap"]
SUMMARY_INPUTS = ["method", "slice", "cost", "cost_draws", "radius", "status", *_COUNTS, *_MEANS]
_RESAMPLES = 1000


def cvar(costs: np.ndarray, level: float) -> float:
    """The mean of the worst (1 − level) share of the costs, splitting the one on the boundary."""
    threshold = np.quantile(costs, level, method="inverted_cdf")
    return float(threshold + np.maximum(costs - threshold, 0).mean() / (1 - level))


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """A row per slice and method. Tail metrics pool the cost draws, where contexts have several."""
    rows = []
    for name in ["all", *sorted(set(results["slice"]) - {"all"})]:
        part = results if name == "all" else results[results["slice"] == name]
        for method, own in part.groupby("method", sort=False, observed=True):
            costs = np.concatenate(own["cost_draws"].tolist()) if "cost_draws" in own else own["cost"].to_numpy()
            row = {"slice": name, "method": method, "contexts": len(own), "mean_cost": own["cost"].mean(skipna=False)}
            row |= {column: int(own[column].sum()) for column in _COUNTS if column in own}
            row |= {column: own[column].mean() for column in _MEANS[:1] if column in own}
            row |= {f"q{level}": float(np.quantile(costs, level / 100)) for level in (90, 95)}
            row |= {f"cvar{level}": cvar(costs, level / 100) for level in (90, 95)}
            row |= {column: own[column].mean() for column in _MEANS[1:] if column in own}
            rows.append(
                row | {"mean_radius": own["radius"].mean(), "converged": int((own["status"] == "converged").sum())}
            )
    return pd.DataFrame(rows)


def block_interval(values: np.ndarray, blocks: np.ndarray) -> tuple[float, float]:
    """A 95% interval for the mean of `values` [N], by resampling whole blocks; NaN if there is only one block.

    Percentiles of n blocks are too narrow, so they are widened about the mean by √(n / (n − 1)) · t_{n−1} / z.
    """
    index = np.unique(blocks, return_inverse=True)[1]
    sums, sizes = np.bincount(index, values), np.bincount(index)
    count, mean = len(sums), sums.sum() / sizes.sum()
    if count < 2:
        return np.nan, np.nan
    rng = np.random.default_rng(0)
    picks = (rng.integers(count, size=count) for _ in range(_RESAMPLES))
    ends = np.quantile([sums[pick].sum() / sizes[pick].sum() for pick in picks], [0.025, 0.975])
    low, high = mean + (ends - mean) * np.sqrt(count / (count - 1)) * stdtrit(count - 1, 0.975) / ndtri(0.975)
    return float(low), float(high)


def paired_difference(
    results: pd.DataFrame, method: str, baseline: str, column: str = "cost"
) -> tuple[float, float, float]:
    """The mean of method − baseline over their shared contexts, and its 95% interval."""
    own, other = (results[results["method"] == name].set_index("context_id") for name in (method, baseline))
    difference = (own[column] - other[column]).dropna()
    if difference.empty:
        return np.nan, np.nan, np.nan
    low, high = block_interval(difference.to_numpy(), own["block"].loc[difference.index].to_numpy())
    return float(difference.mean()), low, high
