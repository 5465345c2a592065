"""A day's table: each row's numbers, and a label that depends on no other row."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from gdro_dist.core.errors import InputError
from gdro_dist.tables.columns import dates_in, read_rows
from gdro_dist.tables.dates import excel_serial, looks_like_date, parse_date
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, as_text
from gdro_dist.tables.values import read_numbers

_LABEL_NAMES = ["date", "ds", "day", "timestamp", "datetime", "period", "context", "contextid", "id"]
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d)?( ?[AaPp][Mm])?")


@dataclass(frozen=True)
class KeyColumns:
    """The columns that say which context a row is for."""

    names: list[str]
    has_dates: bool = False  # in the first of them
    day_first: bool | None = None  # None if the calibration's dates did not tell

    @classmethod
    def of_study(cls, table: Table, dated: int | None, used: list[int], day_first: bool | None) -> "KeyColumns | None":
        """The date, and as many other columns as tell the study's rows apart. `used` hold its numbers."""
        keys = [column for column in table.find(_LABEL_NAMES) if column not in used][:1] if dated is None else [dated]
        unused = [column for column in table.columns if column not in keys + used]

        def distinct(columns: list[int]) -> int:
            return len(np.unique(table.codes[:, columns], axis=0))

        for column in sorted(unused, key=table.has_numbers) if keys else ():
            if distinct([*keys, column]) > distinct(keys):
                keys.append(column)
        if not keys:
            return None
        has_dates = dated is not None or table.share(keys[0], looks_like_date) == 1
        if has_dates and day_first is None:
            day_first = _only_order(table, keys[0])
        return cls([table.names[column] for column in keys], has_dates, day_first)

    @classmethod
    def chosen(cls, table: Table, names: list[str], found: "KeyColumns | None") -> "KeyColumns":
        """The user's own columns, after the date if there is one."""
        names = [table.names[table.find([], name)[0]] for name in names]
        if found is None or not found.has_dates:
            return cls(names)
        return cls(list(dict.fromkeys([found.names[0], *names])), True, found.day_first)

    @classmethod
    def of_header(cls, table: Table, used: list[int]) -> "KeyColumns | None":
        """Where the study had no such table: a date or an id, and every column of text."""
        keys = [column for column in table.find(_LABEL_NAMES) if column not in used][:1]
        keys += [col for col in table.columns if col not in keys + used and table.share(col, looks_numeric) == 0]
        if not keys:
            return None
        return cls([table.names[column] for column in keys], table.share(keys[0], looks_like_date) == 1)

    def _time(self, cell: Any, place: str) -> str:
        orders = (True, False) if self.day_first is None else (self.day_first,)
        dates = {parse_date(cell, order) or excel_serial(cell) for order in orders} - {None}
        if len(dates) != 1:
            fault = "can be read two ways" if dates else "is not a date as the study wrote them"
            raise InputError(f"{place}: {cell!r} {fault}. Write dates like 2026-01-31.")
        stamp = pd.to_datetime(str(cell), format="ISO8601", errors="coerce", utc=True)
        if pd.isna(stamp) or stamp.year < 1900:
            clock = _TIME_OF_DAY.search(str(cell))
            stamp = pd.Timestamp(dates.pop())
            stamp = pd.Timestamp.combine(stamp, parser.parse(clock[0]).time()) if clock else stamp
        return stamp.strftime("%Y-%m-%d" if stamp == stamp.normalize() else "%Y-%m-%d %H:%M:%S")

    def labels(self, table: Table) -> list[str]:
        columns = [table.find([], name)[0] for name in self.names]
        parts = [list(map(as_text, table.cells(column))) for column in columns]
        if self.has_dates:
            cells = enumerate(table.cells(columns[0]))
            parts[0] = [self._time(cell, table.place(row, columns[0])) for row, cell in cells]
        return list(map("/".join, zip(*parts)))


def _only_order(table: Table, column: int) -> bool | None:
    """Whether the day comes first, if the dates can be read in just one way."""
    orders = []
    for order in (True, False):
        try:
            dates_in(table, column, order)
        except InputError:
            continue
        orders.append(order)
    return orders[0] if len(orders) == 1 else None


@dataclass(frozen=True)
class DailyFormat:
    """How a study's later files are read. Its own table's decimal mark settles a number that reads both ways."""

    options: ReadOptions = ReadOptions()
    usual_mark: str | None = None


def labelled_numbers(
    path: str, names: list[str] | None, keys: KeyColumns | None, form: DailyFormat, may_lack_some: bool = False
) -> tuple[np.ndarray, list[str] | None, KeyColumns | None]:
    """The columns of these names, or else all that hold numbers; the rows' labels; and the columns that gave those."""
    table = replace(read_rows(path, form.options), usual_mark=form.usual_mark)
    present = [name for name in names or () if not may_lack_some or table.called(name)]
    columns = [table.find([], name)[0] for name in present or names or ()]
    if len(set(columns)) < len(columns):
        shared = table.names[max(columns, key=columns.count)]
        raise InputError(f"{table.source}: '{shared}' fits several of the study's columns. Name it as the study does.")
    keys = keys or KeyColumns.of_header(table, columns)
    if keys is not None and not any(map(table.called, keys.names)):
        keys = None
    if keys is not None and form.options.day_first is not None:
        keys = replace(keys, day_first=form.options.day_first)
    if not names:
        labelled = [table.find([], name)[0] for name in keys.names] if keys else []
        columns = [col for col in table.columns if col not in labelled and table.share(col, looks_numeric) > 0]
    values = read_numbers(table, columns, form.options.decimal)
    if names:
        values = pd.DataFrame(values, columns=present).reindex(columns=names).to_numpy()
    return values, None if keys is None else keys.labels(table), keys
