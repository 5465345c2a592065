"""Dates as people write them, and the regular calendar that they lie on."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from gdro_dist.errors import InputError, notice

_TIME = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})\s*[-/.年]\s*(\d{1,2})(?:\s*[-/.月]\s*(\d{1,2}))?[日月.]?" + _TIME)
_YEAR_LAST = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)" + _TIME)
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


def parse_date(cell: Any, day_first: bool) -> datetime.date | None:
    """The calendar date as written, whatever the time or zone; None if the cell is not a date."""
    if isinstance(cell, pd.Period):
        return cell.start_time.date()
    if isinstance(cell, datetime.date):
        return datetime.date(cell.year, cell.month, cell.day)
    text = unicodedata.normalize("NFKC", str(cell))
    try:
        if match := _YEAR_FIRST.fullmatch(text) or re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
            return datetime.date(int(match[1]), int(match[2]), int(match[3] or 1))
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year = map(int, match.groups())
            year += 0 if year > 99 else 2000 if year < 70 else 1900
            return datetime.date(year, *((second, first) if day_first else (first, second)))
        if match := re.fullmatch(r"(\d{1,2})[-/.](\d{4})", text):
            return datetime.date(int(match[2]), int(match[1]), 1)
        if match := re.fullmatch(r"(\d{4})-?[wW](\d\d?)", text):
            return datetime.date.fromisocalendar(int(match[1]), int(match[2]), 1)
        if _MONTH_NAME.search(text) and re.search(r"\d\d", text):
            text = re.sub(r"^([A-Za-z]+)[-' ]+(\d\d)$", r"\1 20\2", text)  # Excel's Jan-24
            found = parser.parse(text, default=datetime.datetime(1, 1, 1), dayfirst=True, ignoretz=True).date()
            return found if found.year > 1 else None
    except (ValueError, OverflowError):
        pass
    return None


def looks_like_date(cell: Any) -> bool:
    return bool(parse_date(cell, True) or parse_date(cell, False))


def excel_serial(cell: Any) -> datetime.date | None:
    """A spreadsheet's day count, for the years 1954 to 2064."""
    match = re.fullmatch(r"([2-5]\d{4})([.,]\d+)?", str(cell))
    return _EXCEL_EPOCH + datetime.timedelta(int(match[1])) if match else None


def read_dates(cells: list[Any], place: Callable[[int], str], day_first: bool | None) -> np.ndarray:
    """Distinct cells as datetime64[D]. One order of day and month holds for them all."""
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
    if len(monthly) != 1 or len(cells) <= 12:
        raise InputError(
            f"{place(example)}: {cells[example]!r} can be read two ways. Pass --day-first or --month-first."
        )
    notice(
        f"{place(example)}: {cells[example]!r} was read as {monthly[0][example]}; see --day-first and --month-first."
    )
    return monthly[0]


def on_calendar(dates: np.ndarray, source: str) -> tuple[str, np.ndarray, np.ndarray]:
    """The frequency, each date's period number from 0, and the date of every period up to the next one."""
    distinct = np.unique(dates)
    if len(distinct) < 2:
        raise InputError(f"{source} holds only one date. A history needs several weeks of them.")
    gaps = np.diff(distinct).astype(int)
    if gaps.max() > 3 * 366:
        after = int(gaps.argmax())
        raise InputError(
            f"{source} jumps from {distinct[after]} to {distinct[after + 1]}. Correct or remove that date."
        )
    if np.median(gaps) >= 28 and gaps.min() <= 31:
        months = dates.astype("datetime64[M]")
        return (
            "monthly",
            (months - months.min()).astype(int),
            np.arange(months.min(), months.max() + 2).astype(dates.dtype),
        )
    step = 7 if np.median(gaps) >= 7 else 1
    if step == 7 and ((gaps % 7).any() or gaps.min() > 7):
        odd = distinct[int(np.argmax(gaps % 7 > 0)) + 1]
        raise InputError(f"{source} is not daily, weekly or monthly: see {odd}. Put every date on one such calendar.")
    calendar = np.arange(distinct[0], distinct[-1] + step + 1, step)
    return "weekly" if step == 7 else "daily", (dates - distinct[0]).astype(int) // step, calendar
