"""A plain forecast for histories too short to train on: a smoothed level, times a weekday's factor."""

import numpy as np
from scipy.signal import lfilter

_HALF_LIVES = (2.0, 6.0, 20.0, 80.0)
_BORROWED = 5  # errors' worth of the other series' spread
LOOKBACK = 140


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (values * weights).sum(0) / np.maximum(weights.sum(0), 1e-12)


def _shrunk(own: np.ndarray, target: np.ndarray | float, noise: np.ndarray) -> np.ndarray:
    """James and Stein's: factors [week, ...] keep the share of their distance from `target` that is not noise."""
    distance = np.square(own - target).sum(0) / max(len(own) - 1, 1)
    return target + (own - target) * np.clip(1 - noise / (distance + 1e-12), 0, 1)


def _weekday_factors(sales: np.ndarray, known: np.ndarray, week: int) -> np.ndarray:
    """[week, S], by the row's number. Each series' are drawn towards all series', and those towards 1."""
    level, days = _mean(sales, known), np.arange(len(sales)) % week
    ratios, counted = sales / (level + 1e-12), known * (level > 0)
    own = np.stack([1 + _mean(ratios[days == day] - 1, counted[days == day]) for day in range(week)])
    weeks = np.maximum(counted.sum(0) / week, 1e-3)
    noise = np.where(weeks >= 2, _mean(np.square(ratios - own[days]), counted) / np.maximum(weeks - 1, 1), 1e6) + 1e-9
    pooled = _shrunk((own / noise).sum(1) / (1 / noise).sum(), 1.0, 1 / (1 / noise).sum())
    return _shrunk(own, pooled[:, None], noise).clip(1e-3)


def smoothed_knots(sales: np.ndarray, known: np.ndarray, week: int, horizon: int, scores: np.ndarray) -> np.ndarray:
    """Quantiles [H, S, K] at normal `scores` [K] of the periods after sales [T, S], whose roots are taken to be normal.

    The half-life is the one with the least error one step ahead, and the spread is that error's.
    """
    factors = _weekday_factors(sales, known, week)[np.arange(len(sales) + horizon) % week]
    past, fits = factors[: len(sales)], []
    counts = known[1:] * (known.cumsum(0)[:-1] > 1)
    size = (_mean(sales, known) + 1e-9) ** 0.25  # errors of the root grow about so: between Poisson's and a share
    for half_life in _HALF_LIVES:
        total, weight = (lfilter([1], [1, -(0.5 ** (1 / half_life))], known * each, axis=0) for each in (sales, past))
        level = total / np.maximum(weight, 1e-12)
        fits.append((level[-1], _mean(np.square(np.sqrt(sales[1:]) - np.sqrt(level[:-1] * past[1:])), counts)))
    level, variance = min(fits, key=lambda fit: (fit[1] / size**2).sum())
    usual = np.median((variance / size**2)[counts.sum(0) >= np.median(counts.sum(0))]) * size**2
    variance = (counts.sum(0) * variance + _BORROWED * usual) / (counts.sum(0) + _BORROWED)
    means = level * factors[len(sales) :]
    variance = np.minimum(variance, 2 * means + 1e-12)  # a closed day has no spread
    roots = np.sqrt((means - variance).clip(0))[..., None] + np.sqrt(variance)[..., None] * scores
    return roots * np.abs(roots)
