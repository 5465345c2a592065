"""Power prices and their forecasts, as days of 24 hours on the local clock."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.columns import dated_rows, dates_in
from gdro_dist.tables.dates import on_local_clock
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table
from gdro_dist.tables.values import read_numbers

HOURS = 24
_CLOCK = re.compile(r"(?<![\d+:])(\d{1,2}):\d\d(?::\d\d)?\s*([ap]m)?", re.IGNORECASE)
_IN_UTC = re.compile(r":\d\d[:.\d]* ?(Z|UTC|\+00(:?00)?)$")
_FORECAST, _PRICE = re.compile("forecast|predict|prognos|expected|fcst"), re.compile("price|preis|prix|precio|lmp|mwh")


@dataclass(frozen=True)
class PriceDays:
    dates: np.ndarray  # [N]
    prices: np.ndarray  # [N, 24]
    forecasts: np.ndarray


def _hour(cell: Any) -> int | None:
    if not (match := _CLOCK.search(str(cell))):
        return None
    return int(match[1]) if not match[2] else int(match[1]) % 12 + 12 * (match[2].lower() == "pm")


def _stamps(table: Table, dated: int, clock: int | None, options: ReadOptions) -> pd.DatetimeIndex:
    """The hour in which each row starts, on the local clock."""
    cells = table.cells(dated)
    if options.timezone or all(_IN_UTC.search(str(cell)) for cell in cells):
        stamps = pd.DatetimeIndex(pd.to_datetime(list(map(str, cells)), utc=True, format="mixed", errors="coerce"))
        if not options.timezone:
            notice(
                f"{table.source}: the times are in UTC, and so are the days. If yours differ, set data.read.timezone."
            )
        if all(re.search(r"(Z|UTC|[+-]\d\d:?\d\d)$", str(cell)) for cell in cells) and not stamps.hasnans:
            return on_local_clock(stamps, options.timezone or "UTC").floor("h")
    days = dates_in(table, dated, options.day_first)
    hours = [_hour(cell) for cell in table.cells(dated if clock is None else clock)]
    if clock is not None and None in hours:
        hours = read_numbers(table, [clock], options.decimal)[:, 0].tolist()
    times = np.array([hour or 0 for hour in hours], dtype=float)
    if not np.isfinite(times).all() or np.ptp(times) > HOURS - 1 or np.ptp(times) == 0:
        raise InputError(f"{table.source} needs an hour from 0 to 23 on each row. Write times like 2024-01-31 13:00.")
    return pd.DatetimeIndex(days) + pd.to_timedelta(times - (times.max() == HOURS), "h")


def _column(table: Table, candidates: list[int], chosen: str | None, words: re.Pattern, key: str) -> int:
    named = table.find([], chosen) or [c for c in candidates if words.search(table.names[c].lower())]
    if len(columns := named or (candidates if words is _PRICE else [])) != 1:
        names = ", ".join(table.names[column] for column in candidates) or "none"
        raise InputError(
            f"{table.source} needs one column for the {key}; it has {names}. Name it with data.{key}_column."
        )
    return columns[0]


def read_price_days(
    source: Any, options: ReadOptions, price: str | None = None, forecast: str | None = None
) -> PriceDays:
    """Rows within an hour are averaged, as on a day of 25 hours. A lone gap is interpolated, as on a day of 23."""
    table, dated = dated_rows(source, options, "times")
    clock = next((c for c in table.find(["hour", "time", "start", "stunde"]) if c != dated[0]), None)
    clock = None if table.share(dated[0], _hour) > 0.5 else clock
    numeric = [c for c in table.columns if c not in (*dated, clock) and table.names[c] and table.has_numbers(c)]
    second = _column(table, numeric, forecast, _FORECAST, "forecast")
    first = _column(table, [c for c in numeric if c != second], price, _PRICE, "price")
    rows = pd.DataFrame(read_numbers(table, [first, second], options.decimal), _stamps(table, dated[0], clock, options))
    hourly = rows.groupby(level=0).mean()
    days = pd.date_range(hourly.index[0].normalize(), hourly.index[-1].normalize())
    if len(days) > 40_000:
        raise InputError(f"{table.source} runs from {days[0].date()} to {days[-1].date()}. Correct the mistyped date.")
    hours = pd.date_range(days[0], periods=HOURS * len(days), freq="h")
    values = hourly.reindex(hours).to_numpy().reshape(-1, HOURS, 2)
    whole = (np.isnan(values).sum(1) <= 1).all(1)
    if not whole.any():
        raise InputError(f"{table.source} has no day with a price and a forecast for every hour.")
    if not whole.all():
        notice(
            f"{table.source}: {(~whole).sum()} day(s) lack more than one hour and were left out, from "
            f"{days[~whole][0].date()}."
        )
    parts = (pd.DataFrame(values[whole, :, part].T) for part in (0, 1))
    filled = [frame.interpolate(limit_direction="both").to_numpy().T for frame in parts]
    return PriceDays(days[whole].to_numpy().astype("datetime64[D]"), *filled)
