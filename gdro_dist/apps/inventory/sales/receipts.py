"""Exports that give an order's date and status on its first line alone."""

from dataclasses import replace

import numpy as np

from gdro_dist.apps.inventory.sales.lines import MOST_LEFT_OUT
from gdro_dist.tables.dates import looks_like_date
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.table import Table, is_total

_WIDEST = 100  # columns that are looked at


def _starts_of_runs(codes: np.ndarray) -> np.ndarray:
    return np.append(True, codes[1:] != codes[:-1])


def _first_lines(table: Table) -> np.ndarray | None:
    """[rows], if the further lines of each order leave empty what its first line says."""
    columns, filled = range(min(len(table.header), _WIDEST)), table.codes[:, :_WIDEST] != 0
    partial = [c for c in columns if filled[0, c] and filled[:, c].mean() < 1 - 2 * MOST_LEFT_OUT]
    for column in partial:
        first = filled[:, column] | table.where(0, is_total)  # a row of totals belongs to no order
        if first.sum() < 3 or (~first[1:] & first[:-1]).sum() < 3:
            continue
        if any((_starts_of_runs(table.codes[:, other]) == first).all() for other in columns if filled[:, other].all()):
            return first  # an order's number changes just there
        names = [c for c in columns if filled[:, c].all() and table.share(c, looks_numeric) < 0.5]
        names = [c for c in names if not table.where(c, is_total).any()]
        recurs = any(np.isin(table.codes[~first, c], table.codes[first, c]).any() for c in names)
        is_only_date = not any(table.has_dates(c) for c in columns if filled[:, c].mean() > first.mean())
        is_named = hint(table.names[column]).meaning is Meaning.DATE and filled.all(0).sum() > 1
        if table.has_dates(column) and is_only_date and (recurs or is_named):
            return first
    return None


def with_order_fields(table: Table) -> Table:
    """An order's further lines take its first line's date, status and number, but none of its amounts."""
    if (first := _first_lines(table)) is None:
        return table
    codes, above = table.codes.copy(), np.maximum.accumulate(np.where(first, np.arange(len(first)), 0))
    for column in np.flatnonzero(~codes[~first].any(0)).tolist():
        is_amount = table.has_numbers(column) and not table.share(column, looks_like_date) > 0.5
        if not is_amount or hint(table.names[column]).meaning in (Meaning.LINE_ID, Meaning.LABEL, Meaning.STORE):
            codes[:, column] = codes[above, column]
    return replace(table, codes=codes)
