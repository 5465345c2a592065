"""What an empty cell or an absent date means: a product not yet launched, no sales, or sales that are unknown."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.calendars import weekday
from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.options import ReadOptions

_UNLIKELY = 1e-3  # the chance of a run of zeros, below which the blanks were no zeros
_SLOW, _LUMPY = 0.01, 0.3  # a series' chance of 0, and its share of blanks, from which its blanks may be its zeros
_REGULAR = 0.8  # the share of one weekday's periods that are blank, if a product is not sold then
_ENDED = 14  # blank periods at the end, after which a product is no longer sold


def described(sales: Sales, mask: np.ndarray, what: str, source: str) -> str:
    day, column = divmod(int(mask.argmax()), mask.shape[1])
    return (
        f"{source} has {np.count_nonzero(mask)} {what}, the first for '{sales.products[column]}' on {sales.dates[day]}"
    )


def _launches(missing: np.ndarray) -> np.ndarray:
    """Each product's first period [S]: 0, unless it starts with more blanks than its later record explains."""
    leading = np.where(missing.all(0), 0, missing.argmin(0))
    later = (missing.sum(0) - leading + 0.5) / (len(missing) - leading + 1)
    return np.where(later**leading < _UNLIKELY, leading, 0)


def _chance_of_zero(values: np.ndarray, blank: np.ndarray) -> float:
    """For one series: under a negative binomial law with its moments, or as often as it records a 0."""
    recorded = values[~np.isnan(values)]
    if len(recorded) < 2 or not recorded.any():
        return 1.0
    dispersion = max(recorded.var() / recorded.mean(), 1 + 1e-6)
    chance = max(dispersion ** (-recorded.mean() / (dispersion - 1)), (recorded == 0).mean())
    share = blank.sum() / (blank.sum() + len(recorded))
    lone = (blank[1:] & ~blank[:-1]).sum() / len(recorded)
    return float(min(chance + share, 1.0) if chance > _SLOW or lone > _LUMPY else chance)


def _unknown(values: np.ndarray, blank: np.ndarray, weekdays: np.ndarray | None) -> np.ndarray:
    """For one series [T]: the runs of blanks that are too long to be zeros."""
    if weekdays is not None:
        blank = blank & ~(pd.Series(blank).groupby(weekdays).transform("mean").to_numpy() >= _REGULAR)
    runs = np.cumsum(~blank)
    lengths = np.bincount(runs, blank)[runs]
    has_ended = (runs == runs[-1]) & (lengths > _ENDED)
    return blank & ~has_ended & (_chance_of_zero(values, blank) ** lengths < _UNLIKELY)


def _implausible_zeros(sales: Sales, blank: np.ndarray, is_till: bool) -> np.ndarray:
    """[T, S]. A till records every sale, so there only a date with no line at all can be unknown."""
    is_absent = np.isnan(sales.values).all(1)
    weekdays = weekday(sales.dates[:-1]) if sales.periods.step == 1 and len(blank) >= 21 else None
    unknown = np.zeros_like(blank)
    for column in () if is_till else np.flatnonzero(blank.any(0)):
        unknown[:, column] = _unknown(sales.values[:, column].astype(float), blank[:, column], weekdays)
    totals = np.where(is_absent, np.nan, np.nansum(sales.values, 1, dtype=float))
    return unknown | (blank & _unknown(totals, is_absent, weekdays)[:, None])


def with_gaps_settled(sales: Sales, options: ReadOptions, source: str, is_till: bool) -> Sales:
    """Unknown sales are marked as `interpolated`. Forecasts and scores then pass over them."""
    if not (missing := np.isnan(sales.values)).any():
        return sales
    if options.missing == "error":
        gaps = described(sales, missing, "empty cells or missing dates", source)
        raise InputError(f"{gaps}. Fill them in, or pass --missing zero or --missing interpolate.")
    if (launches := _launches(missing)).any():
        named = [sales.products[column] for column in np.flatnonzero(launches)]
        notice(f"{source}: {len(named)} product(s) start late, and the blanks before are no 0: {', '.join(named[:8])}.")
        sales = replace(sales, launches=launches)
        missing &= ~sales.unlaunched()

    unknown = missing if options.missing == "interpolate" else np.zeros_like(missing)
    if options.missing is None and (unknown := _implausible_zeros(sales, missing, is_till)).any():
        gaps = described(sales, unknown, "empty cells or missing dates where 0 is implausible", source)
        notice(f"{gaps}. They count as unknown. If nothing sold then, pass --missing zero.")
    zeros = missing & ~unknown
    if named := [sales.products[column] for column in np.flatnonzero(_launches(zeros[::-1]))]:
        notice(f"{source}: {len(named)} product(s) end in blanks, which count as 0: {', '.join(named[:8])}.")
    if zeros.any() and not is_till and options.missing is None:
        gaps = described(sales, zeros, "empty cells or missing dates", source)
        notice(f"{gaps}. They count as 0 sales; --missing interpolate or --missing error changes that.")

    sales.values[zeros] = 0
    if unknown.any():
        filled = pd.DataFrame(sales.values).interpolate(limit_direction="both").to_numpy(np.float32, copy=True)
        filled[sales.unlaunched()] = 0
        sales = replace(sales, values=filled, interpolated=unknown, hides_gaps=options.missing is None)
    np.nan_to_num(sales.values, copy=False)
    return sales
