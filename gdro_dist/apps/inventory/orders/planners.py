"""The plain rules that a planner would use: those that every order has to beat, and a forecast for short histories."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from gdro_dist.apps.inventory.sales.history import Sales

_WEEKS = 13
_HALF_LIVES = (2.0, 6.0, 20.0, 80.0)
_BORROWED = 5  # errors' worth of the other series' spread
LOOKBACK = 140


def _recent(history: Sales) -> int:
    return {0: 12, 1: 4 * len(history.periods.weekdays)}.get(history.periods.step, _WEEKS)


def _seen(history: Sales, rows: slice, series: np.ndarray | slice) -> np.ndarray:
    """Sales [T, S], and NaN where they were not the demand."""
    values = history.recorded(rows, series).astype(float)
    return values if history.sold_out is None else np.where(history.sold_out[rows, series], np.nan, values)


def seasonal_forecast(history: Sales, origin: int, series: np.ndarray, ahead: int) -> np.ndarray:
    """[ahead, S]: each series' recent mean, times the season of all series together. It reads nothing from `origin` on.

    The season is the weekday's, or for weeks and months the place in the year once a whole year is known.
    """
    is_daily, recent = history.periods.step == 1, _recent(history)
    cycle = len(history.periods.weekdays) if is_daily else history.periods.periods_a_year
    first = max(origin - (8 if is_daily else 3) * cycle, 0)
    pool = slice(None, None, max(1, len(history.products) // 2000))
    market = pd.DataFrame(_seen(history, slice(first, origin), pool)).mean(axis=1)
    factors = market.groupby(np.arange(first, origin) % cycle).mean().reindex(range(cycle))
    factors = (factors / factors.mean()).fillna(1.0).clip(0.05).to_numpy() if origin >= cycle else np.ones(cycle)
    rows = np.arange(max(origin - recent, 0), origin)
    level = pd.DataFrame(_seen(history, slice(rows[0], origin), series) / factors[rows % cycle, None]).mean().fillna(0)
    return factors[np.arange(origin, origin + ahead) % cycle, None] * level.to_numpy()


def recent_quantile(history: Sales, origin: int, series: np.ndarray, periods: int, levels: np.ndarray) -> np.ndarray:
    """[S]: each series' own quantile, at `levels` [S], of its recent totals over `periods` periods in a row."""
    seen = pd.DataFrame(_seen(history, slice(max(origin - _recent(history) - periods + 1, 0), origin), series))
    means = seen.fillna(seen.mean()).fillna(0).rolling(periods, 1).mean()
    totals = np.sort(means.to_numpy()[min(periods, len(seen)) - 1 :], 0)
    rank = np.ceil(levels * len(totals)).astype(int).clip(1, len(totals)) - 1
    return periods * totals[rank, np.arange(len(rank))]


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (values * weights).sum(0) / np.maximum(weights.sum(0), 1e-12)


def _shrunk(estimate: np.ndarray, target: np.ndarray | float, noise: np.ndarray) -> np.ndarray:
    """James and Stein's: factors [week, ...] keep the share of their distance from `target` that is not noise."""
    distance = np.square(estimate - target).sum(0) / max(len(estimate) - 1, 1)
    return target + (estimate - target) * np.clip(1 - noise / (distance + 1e-12), 0, 1)


def _weekday_factors(sales: np.ndarray, known: np.ndarray, week: int) -> np.ndarray:
    """[week, S], by the row's number. Each series' are drawn towards all series', and those towards 1."""
    level, days = _mean(sales, known), np.arange(len(sales)) % week
    ratios, counted = sales / (level + 1e-12), known * (level > 0)
    raw = np.stack([1 + _mean(ratios[days == day] - 1, counted[days == day]) for day in range(week)])
    weeks = np.maximum(counted.sum(0) / week, 1e-3)
    noise = np.where(weeks >= 2, _mean(np.square(ratios - raw[days]), counted) / np.maximum(weeks - 1, 1), 1e6) + 1e-9
    pooled = _shrunk((raw / noise).sum(1) / (1 / noise).sum(), 1.0, 1 / (1 / noise).sum())
    return _shrunk(raw, pooled[:, None], noise).clip(1e-3)


def smoothed_knots(sales: np.ndarray, known: np.ndarray, week: int, horizon: int, scores: np.ndarray) -> np.ndarray:
    """Quantiles [H, S, K] at normal `scores` [K] of the periods after sales [T, S], whose roots are taken to be normal.

    The half-life is the one with the least error one step ahead, and the spread is that error's.
    """
    factors = _weekday_factors(sales, known, week)[np.arange(len(sales) + horizon) % week]
    past, fits = factors[: len(sales)], []
    counts = known[1:] * (known.cumsum(0)[:-1] > 1)
    size = (_mean(sales, known) + 1e-9) ** 0.25  # errors of the root grow about so: between Poisson's and a share
    for half_life in _HALF_LIVES:
        total, weight = (lfilter([1], [1, -(0.5 ** (1 / half_life))], known * term, axis=0) for term in (sales, past))
        level = total / np.maximum(weight, 1e-12)
        fits.append((level[-1], _mean(np.square(np.sqrt(sales[1:]) - np.sqrt(level[:-1] * past[1:])), counts)))
    level, variance = min(fits, key=lambda fit: (fit[1] / size**2).sum())
    usual = np.median((variance / size**2)[counts.sum(0) >= np.median(counts.sum(0))]) * size**2
    variance = (counts.sum(0) * variance + _BORROWED * usual) / (counts.sum(0) + _BORROWED)
    means = level * factors[len(sales) :]
    variance = np.minimum(variance, 2 * means + 1e-12)  # a closed day has no spread
    roots = np.sqrt((means - variance).clip(0))[..., None] + np.sqrt(variance)[..., None] * scores
    return roots * np.abs(roots)
