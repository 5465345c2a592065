"""A table with a row per context: its named columns as numbers, and its dates."""

from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError
from gdro_dist.tables.dates import looks_like_date, read_dates
from gdro_dist.tables.opening import read_table
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, is_total


def dates_in(table: Table, column: int, day_first: bool | None, timezone: str | None = None) -> np.ndarray:
    """Each row's date. Each spelling is read once."""
    codes, first, rows = np.unique(table.codes[:, column], return_index=True, return_inverse=True)
    cells = [table.vocabulary[code] for code in codes]
    return read_dates(cells, lambda cell: table.place(first[cell], column), day_first, timezone)[rows]


def dated_rows(source: Any, options: ReadOptions, what: str) -> tuple[Table, list[int]]:
    """The rows that have a date, and the columns of dates. `what` is their name in an error."""
    table = read_table(source, options.encoding, options.sheet)
    dated = table.find([], options.date_column) or list(filter(table.has_dates, table.columns))
    if not dated:
        raise InputError(f"{table.source} has no column of {what}. Add one, or name it with data.read.date_column.")
    return table.without_footers(table.where(dated[0], looks_like_date), dated[0]), dated


def times_in(table: Table, column: int, day_first: bool | None = None) -> np.ndarray:
    """Each row's date, with its time of day if that is written in ISO form."""
    dates, texts = dates_in(table, column, day_first), list(map(str, table.cells(column)))
    exact = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).tz_localize(None)
    has_hours = not exact.isna().any() and len(np.unique(dates)) < len(set(texts))
    return (exact.to_numpy() if has_hours else dates).astype("datetime64[s]")


def read_rows(source: Any, options: ReadOptions) -> Table:
    """Without its rows of totals."""
    table = read_table(source, options.encoding, options.sheet)
    return table.without_footers(~table.where(0, is_total), 0)
