"""Dates as people write them, and the regular calendar that they lie on."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.doubt import Doubt

_TIME = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})\s*[-/.年]\s*(\d{1,2})(?:\s*[-/.月]\s*(\d{1,2}))?[日月.]?" + _TIME)
_YEAR_LAST = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)" + _TIME)
_SPAN = re.compile(r"(\d+[-/.]\d+[-/.]\d+)\s*(?:/|--?|–|to|bis|\.\.)\s*\d+[-/.]\d+[-/.]\d+")
_ZONED = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[:.\d]* ?(Z|UTC|[+-]\d\d(:?\d\d)?)")
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


def parse_date(cell: Any, day_first: bool) -> datetime.date | None:
    """The calendar date as written, whatever the time or zone; None if the cell is not a date."""
    if isinstance(cell, pd.Period):
        return cell.start_time.date()
    if isinstance(cell, datetime.date):
        return datetime.date(cell.year, cell.month, cell.day)
    text = unicodedata.normalize("NFKC", str(cell))
    if span := _SPAN.fullmatch(text):  # a period, which is known by its first day
        text = span[1]
    try:
        if match := _YEAR_FIRST.fullmatch(text) or re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
            return datetime.date(int(match[1]), int(match[2]), int(match[3] or 1))
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year = map(int, match.groups())
            year += 0 if year > 99 else 2000 if year < 70 else 1900
            return datetime.date(year, *((second, first) if day_first else (first, second)))
        if match := re.fullmatch(r"(\d{1,2})[-/.](\d{4})", text):
            return datetime.date(int(match[2]), int(match[1]), 1)
        if match := re.fullmatch(r"(?i)(\d{4})[- /]?(?:w|wk|week|kw|cw)[ .]?(\d\d?)", text):
            return datetime.date.fromisocalendar(int(match[1]), int(match[2]), 1)
        if _MONTH_NAME.search(text) and re.search(r"\d\d", text):
            if match := re.fullmatch(r"([A-Za-z]+)[-'_. ]*(\d\d)", text):  # Excel's Jan-24
                text = f"{match[1]} {20 if int(match[2]) < 70 else 19}{match[2]}"
            day = parser.parse(text, default=datetime.datetime(1, 1, 1), dayfirst=True, ignoretz=True).date()
            return day if day.year > 1 else None
    except (ValueError, OverflowError):
        pass
    return None


def looks_like_date(cell: Any) -> bool:
    return bool(parse_date(cell, True) or parse_date(cell, False))


def excel_serial(cell: Any) -> datetime.date | None:
    """A spreadsheet's day count, for the years 1954 to 2064."""
    match = re.fullmatch(r"([2-5]\d{4})([.,]\d+)?", str(cell))
    return _EXCEL_EPOCH + datetime.timedelta(int(match[1])) if match else None


def month_number(cell: Any) -> int:
    """Of 3, '03', 'Mar' or 'March'."""
    names = _MONTH_NAME.pattern.split("|")
    return names.index(str(cell)[:3].lower()) + 1 if str(cell)[:1].isalpha() else int(cell)


def on_local_clock(stamps: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    try:
        return stamps.tz_convert(timezone).tz_localize(None)
    except (KeyError, ValueError):
        raise InputError(f"'{timezone}' is not a time zone. Write it like Europe/Berlin.") from None


def _local_dates(cells: list[Any], place: Callable[[int], str], timezone: str | None) -> np.ndarray | None:
    """The dates of stamps whose zone is not the shop's; None if they can be read as they are written."""
    zones = [_ZONED.fullmatch(str(cell)) for cell in cells]
    if not all(zones) or not (timezone or all(zone[1].strip("+-:0") in ("", "Z", "UTC") for zone in zones if zone)):
        return None
    stamps = pd.DatetimeIndex(pd.to_datetime([str(cell) for cell in cells], utc=True, format="mixed"))
    if timezone is not None:
        return on_local_clock(stamps, timezone).to_numpy().astype("datetime64[D]")
    minutes = np.unique(stamps.hour * 60 + stamps.minute)
    if len(minutes) > 2:
        notice(f"{place(0)}: the times are in UTC, and so are the days. If yours differ, pass --timezone.")
    elif minutes.max() >= 13 * 60 and not (minutes % 15).any():  # one time of day, or two with summer time
        dates = (stamps.tz_localize(None) + pd.Timedelta(hours=11)).to_numpy().astype("datetime64[D]")
        example = int(np.argmax(stamps.hour >= 13))
        notice(
            f"{place(example)}: '{cells[example]}' looks like a local midnight stored in UTC, and was read as "
            f"{dates[example]}. Pass --timezone to settle it."
        )
        return dates
    return None


def read_dates(
    cells: list[Any], place: Callable[[int], str], day_first: bool | None, timezone: str | None = None
) -> np.ndarray:
    """Distinct cells as datetime64[D]. One order of day and month holds for them all."""
    if (local := _local_dates(cells, place, timezone)) is not None:
        return local
    orders = [True, False] if day_first is None else [day_first]
    parsed = {order: [parse_date(cell, order) or excel_serial(cell) for cell in cells] for order in orders}
    complete = [np.array(dates, "datetime64[D]") for dates in parsed.values() if None not in dates]
    if not complete:
        failed = min(parsed.values(), key=lambda dates: dates.count(None)).index(None)
        raise InputError(
            f"{place(failed)}: {cells[failed]!r} is not a date, or has day and month in another order than the "
            "rest. Write dates like 2024-01-31."
        )
    if len(complete) == 1 or (complete[0] == complete[1]).all():
        return complete[0]
    example = int(np.argmax(complete[0] != complete[1]))
    monthly = [dates for dates in complete if (np.diff(np.unique(dates)).astype(int) // 4 == 7).all()]
    cell = f"{place(example)}: {cells[example]!r}"
    if len(monthly) != 1 or len(cells) <= 12:
        readings = {f"it is {dates[example]}": {"day_first": order} for dates, order in zip(complete, orders)}
        raise Doubt.about(f"{cell} can be read two ways.", readings)
    notice(f"{cell} was read as {monthly[0][example]}; see --day-first and --month-first.")
    return monthly[0]
