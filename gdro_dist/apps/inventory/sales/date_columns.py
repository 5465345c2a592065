"""Which columns of a table hold its dates, and each row's date."""

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.lines import MOST_LEFT_OUT, left_out
from gdro_dist.core.errors import InputError
from gdro_dist.tables.columns import dates_in
from gdro_dist.tables.dates import excel_serial, looks_like_date, month_number, parse_date
from gdro_dist.tables.doubt import Doubt
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, as_text

_PARTS = {
    "year": {"year", "yr", "jahr", "annee", "ano"},
    "month": {"month", "monat", "mois", "mes", "yearmonth"},
    "week": {"week", "woche", "kw", "semaine", "semana", "yearweek", "isoweek", "wk"},
    "day": {"day", "tag", "jour", "dia"},
}
_LATER = {"paid", "ship", "shipped", "delivery", "delivered", "updated", "cancelled", "due", "expiry", "birth", "end"}


def _part_of(name: str) -> str | None:
    words = set(hint(name).words)
    parts = [part for part, names in _PARTS.items() if words & names]
    return parts[-1] if parts and len(words) <= 3 else None


def _is_stamp(cell: Any) -> bool:
    return looks_like_date(cell) or excel_serial(cell) is not None


def _is_no_date(cell: Any) -> bool:
    """A blank, a word, or what databases write for a date that is unknown."""
    date = parse_date(cell, True) or parse_date(cell, False)
    if date is None:
        return not re.search("[1-9]", as_text(cell)) or bool(re.match("[29]999", as_text(cell)))
    return not 1901 < date.year < 2900 or str(date) in ("1970-01-01", "2099-12-31", "2099-01-01", "2100-01-01")


def _is_compact(cell: Any) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d[0-5]\d", as_text(cell)))


def _from_parts(year: Any, month: Any = None, week: Any = None, day: Any = None) -> datetime.date | None:
    try:
        if week is not None and day is None:
            weeks = int(as_text(week).lstrip("Ww")) - 1
            return datetime.date.fromisocalendar(int(year), 1, 1) + datetime.timedelta(weeks=weeks)
        return datetime.date(int(year), month_number(month), int(day or 1))
    except (ValueError, TypeError):
        return None


def _each_row(table: Table, columns: list[int], parse: Any) -> np.ndarray:
    codes, first, inverse = np.unique(table.codes[:, columns], axis=0, return_index=True, return_inverse=True)
    dates = [parse(*(table.vocabulary[code] for code in row)) for row in codes]
    if None in dates:
        row = min(first[index] for index, date in enumerate(dates) if date is None)
        raise InputError(f"{table.place(row, columns[-1])}: this is not a date. Write dates like 2024-01-31.")
    return np.array(dates, "datetime64[D]")[inverse.ravel()]


def _single_column(table: Table, options: ReadOptions) -> int | None:
    if options.date_column is not None:
        return table.find([], options.date_column)[0]
    ranks = []
    for column, name in enumerate(table.names):
        is_named = hint(name).meaning is Meaning.DATE or _part_of(name) is not None
        test = (lambda cell: _is_stamp(cell) or _is_compact(cell)) if is_named else looks_like_date
        if table.share(column, test) > 0.6:
            is_full = np.mean(table.codes[:, column] != 0) > 0.9
            days = len({str(table.vocabulary[code])[:10] for code in np.unique(table.codes[:5000, column])})
            is_coarse = _part_of(name) in ("month", "week")
            ranks.append((not is_full, days < 2, bool(_LATER & set(hint(name).words)), is_coarse, not is_named, column))
    rivals = [rank[-1] for rank in ranks if rank[:3] == min(ranks)[:3] and not rank[3]]
    days_of = {tuple(str(cell)[:10] for cell in table.cells(column)[:500]): column for column in reversed(rivals)}
    if len(days_of) > 1:
        readings = {f"'{table.names[c]}' is the day of the sale": {"date_column": table.names[c]} for c in rivals}
        raise Doubt.about(f"{table.source} has several columns of dates.", readings)
    return min(ranks)[-1] if ranks else None


def dated(table: Table, options: ReadOptions) -> tuple[Table, list[int], np.ndarray]:
    """The table without its totals and notes, the columns that make the date or repeat a part of it, and the dates."""
    column = _single_column(table, options)
    if column is None:
        return _by_parts(table)
    is_compact = table.share(column, _is_compact) > 0.6
    table = table.without_footers(table.where(column, _is_compact if is_compact else _is_stamp), column)
    if (undated := table.where(column, _is_no_date)).sum() <= max(1, MOST_LEFT_OUT * len(undated)):
        table = left_out(table, undated, f"have no real date in '{table.names[column]}'")
    if is_compact:
        last = max(int(text[-2:]) for text in table.texts(column) if _is_compact(text))
        part = "week" if last > 12 or _part_of(table.names[column]) == "week" else "month"
        dates = _each_row(table, [column], lambda cell: _from_parts(as_text(cell)[:4], **{part: as_text(cell)[4:]}))
    else:
        dates = dates_in(table, column, options.day_first, options.timezone)
    return table, [column, *(c for c in table.columns if c != column and _restates(table, c, dates))], dates


def _follows_the_calendar(codes: np.ndarray, dates: np.ndarray, most_periods: float) -> bool:
    """Whether it is a function of the day, the weekday, the month or the week, whichever day that starts on."""
    index = pd.DatetimeIndex(dates)
    weeks = ((dates.astype(int) + day) // 7 for day in range(7))
    parts = [index.day, index.day_of_week, index.to_period("M").asi8, *weeks]
    coarse = (np.asarray(part) for part in parts if len(set(part)) < most_periods)
    return any(pd.Series(codes).groupby(part).nunique().max() == 1 for part in coarse)


def _is_a_date_part(table: Table, column: int, dates: np.ndarray) -> bool:
    """Whether its numbers count the dates' months, weeks or days, whatever it is called."""
    codes, dates, index = table.codes[:500, [column]], dates[:500], pd.DatetimeIndex(dates[:500])
    numbers = replace(table, codes=codes).rough([0])[:, 0]
    parts = [
        index.year,
        index.month,
        100 * index.year + index.month,
        index.isocalendar().week,
        index.day_of_year,
        index.day,
    ]
    if any((numbers == np.asarray(part, float)).all() for part in [*parts, *map(index.strftime, ("%U", "%W"))]):
        return bool(numbers.std() > 0 or numbers[0] > 4)
    ordered = numbers[dates.argsort(kind="stable")]
    is_counter = numbers.std() > 0 and (np.isin(np.diff(ordered), (0, 1)) | np.isin(ordered[1:], (0, 1))).all()
    return bool(is_counter) and _follows_the_calendar(codes[:, 0], dates, len(set(dates)) / 2)


def _restates(table: Table, column: int, dates: np.ndarray) -> bool:
    """Whether it is named like a part of the date and follows from one. 'Date' may also be a fruit."""
    if 5 <= len(values := np.unique(table.codes[:, column])) <= 7 and table.share(column, looks_numeric) == 0:
        weekdays = dates.astype(int) % 7  # their names, in any language and under any heading
        pairs = np.unique(7 * table.codes[:, column].astype(int) + weekdays)
        if len(values) == len(set(weekdays)) == len(pairs) < len(set(dates)) / 2:
            return True
    name = hint(table.names[column])
    if name.meaning is None:
        can_tell = 2 < len(table.header) < 200 and len(np.unique(dates[:500])) > 7
        return can_tell and table.has_numbers(column) and _is_a_date_part(table, column, dates)
    if name.meaning is not Meaning.DATE or not name.is_plain:
        return False
    is_count = table.share(column, lambda cell: as_text(cell).isdigit()) > 0.6
    if not is_count or {"hour", "time"} & set(name.words):
        return True
    numbers = pd.to_numeric(pd.Series(table.cells(column)), errors="coerce")
    counts_days = abs(numbers.corr(pd.Series(dates.astype(int)))) > 0.999 if numbers.nunique() > 1 else True
    return counts_days or _follows_the_calendar(table.codes[:, column], dates, len(set(dates)))


def _by_parts(table: Table) -> tuple[Table, list[int], np.ndarray]:
    parts = {part: column for column, name in reversed(list(enumerate(table.names))) if (part := _part_of(name))}
    counts_days = "day" in parts and table.share(parts["day"], lambda cell: as_text(cell).isdigit()) > 0.6
    if "day" in parts and not (counts_days and "month" in parts):
        del parts["day"]
    if "year" not in parts or not parts.keys() & {"month", "week"}:
        raise InputError(
            f"{table.source} has no column of dates among {', '.join(table.names[:8])}. "
            f"Add one, with dates like 2024-01-31."
        )
    table = table.without_footers(table.where(parts["year"], lambda cell: as_text(cell).isdigit()), parts["year"])
    columns = list(parts.values())
    return table, columns, _each_row(table, columns, lambda *cells: _from_parts(**dict(zip(parts, cells))))
