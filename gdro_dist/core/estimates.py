"""Tail means, and how sure we can be of a difference."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

TAILS = ("q90", "q95", "cvar90", "cvar95")  # a summary's columns
_LEAST_RUNS = 4
_RESAMPLES, _MANY_BLOCKS = 1000, 5000


def cvar_terms(costs: np.ndarray, level: float) -> np.ndarray:
    """Terms [N] whose mean is the CVaR, in Rockafellar and Uryasev's form."""
    threshold = np.quantile(costs, level, method="inverted_cdf")
    return threshold + np.maximum(costs - threshold, 0) / (1 - level)


def cvar(costs: np.ndarray, level: float) -> float:
    """The mean of the worst (1 − level) share of the costs, splitting the one on the boundary."""
    threshold = float(np.quantile(costs, np.float64(level), method="inverted_cdf"))
    excess = costs[costs > threshold].astype(float) - threshold  # the tail alone, as there may be millions of costs
    return threshold + float(excess.sum()) / (costs.size * (1 - level))


def half_width(standard_error: Any, count: Any) -> Any:
    """Half of Student's 95% interval for a mean of `count` values; NaN for one."""
    return stdtrit(count - 1, 0.975) * standard_error


def mean_interval(
    values: np.ndarray,
    blocks: np.ndarray,
    seeds: np.ndarray | None = None,
    *,
    is_ordered: bool = False,
    is_crossed: bool = True,
    tries: int = 1,
) -> tuple[float, float]:
    """A 95% interval for the mean of `values` [N]: the one meaning of "noise" in every comparison.

    Blocks are resampled whole. If they are ordered in time, neighbours are joined into about √n runs, and at least 4.
    Seeds with data of their own are independent repeats, so their means alone give the interval. Seeds that are crossed
    with the same contexts add their variation to that of the contexts. For the best of several `tries`, the interval is
    widened as by Bonferroni's correction.
    """
    if tries > 1:
        low, high = mean_interval(values, blocks, seeds, is_ordered=is_ordered, is_crossed=is_crossed)
        freedom, mean = max(len(np.unique(blocks)) - 1, 1), float(values.mean())
        factor = stdtrit(freedom, 1 - 0.025 / tries) / stdtrit(freedom, 0.975)
        return mean + factor * (low - mean), mean + factor * (high - mean)
    index = np.unique(blocks, return_inverse=True)[1]
    if is_ordered and len(values):
        index = index * min(index.max() + 1, max(_LEAST_RUNS, int(0.7 * (index.max() + 1) ** 0.5))) // (index.max() + 1)
    repeats = np.unique(np.zeros(1) if seeds is None else seeds, return_inverse=True)[1]
    if not repeats.any():
        return _resampled(values, index)
    means = np.bincount(repeats, values) / np.bincount(repeats)
    between, mean = means.std(ddof=1) / len(means) ** 0.5, float(values.mean())
    if not is_crossed:
        return mean - half_width(between, len(means)), mean + half_width(between, len(means))
    low, high = np.abs(np.array(_resampled(values, index)) - mean)
    # Student's factor for a few seeds is large, and is due only as far as the seeds are what is uncertain.
    share = between**2 / (between**2 + standard_error(values, index) ** 2) if between else 0.0
    half = share * half_width(between, len(means)) + (1 - share) * ndtri(0.975) * between
    return mean - math.hypot(low, half), mean + math.hypot(high, half)


def _resampled(values: np.ndarray, index: np.ndarray) -> tuple[float, float]:
    """NaN if there is only one block. Percentiles of n blocks are too narrow, so they are widened about the mean by
    √(n / (n − 1)) · t_{n−1} / z, and to Student's interval where that is wider still.
    """
    if not len(values):
        return np.nan, np.nan
    sums, sizes = np.bincount(index, values), np.bincount(index)
    count, mean = len(sums), sums.sum() / sizes.sum()
    if count < 2:
        return np.nan, np.nan
    half = half_width(standard_error(values, index), count)
    if count > _MANY_BLOCKS:  # resampling would be slow, and the mean is as good as normal
        return float(mean - half), float(mean + half)
    picks = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    ends = np.quantile(sums[picks].sum(1) / sizes[picks].sum(1), [0.025, 0.975])
    low, high = mean + (ends - mean) * half_width(np.sqrt(count / (count - 1)), count) / ndtri(0.975)
    return float(min(low, mean - half)), float(max(high, mean + half))


def verdict(low: float, high: float) -> str:
    """What an interval for a difference in cost says."""
    return "better" if high < 0 else "worse" if low > 0 else "too few to tell" if math.isnan(low) else "within noise"


def block_numbers(blocks: np.ndarray) -> np.ndarray:
    """Each value's block, from 0. One block shows no spread, so there its values stand in."""
    index = np.unique(blocks, return_inverse=True)[1]
    return index if index.any() else np.arange(len(index))


def standard_error(values: np.ndarray, blocks: np.ndarray) -> float:
    """Of the mean of values [N], with whole blocks as the unit."""
    sums = np.bincount(block_numbers(blocks), values - values.mean())
    return float(np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1)) / len(values))
