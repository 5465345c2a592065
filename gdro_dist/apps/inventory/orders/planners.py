"""The simple rules that a planner would use, which every order has to beat."""

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.history import Sales

_WEEKS = 13


def _recent(history: Sales) -> int:
    return {0: 12, 1: 4 * len(history.periods.weekdays)}.get(history.periods.step, _WEEKS)


def _seen(history: Sales, rows: slice, series: np.ndarray | slice) -> np.ndarray:
    """Sales [T, S], and NaN where they were not the demand."""
    values = history.values[rows, series].astype(float)
    for mask in (history.sold_out, history.interpolated):
        values = values if mask is None else np.where(mask[rows, series], np.nan, values)
    if history.launches is not None:
        values[np.arange(len(history.values))[rows, None] < history.launches[series]] = np.nan
    return values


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
    totals = np.sort(
        seen.fillna(seen.mean()).fillna(0).rolling(periods, 1).mean().to_numpy()[min(periods, len(seen)) - 1 :], 0
    )
    rank = np.ceil(levels * len(totals)).astype(int).clip(1, len(totals)) - 1
    return periods * totals[rank, np.arange(len(rank))]
