"""A table's columns as numbers, under one decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gdro_dist.core.errors import InputError
from gdro_dist.tables.doubt import Doubt
from gdro_dist.tables.numbers import as_flag, looks_numeric, readings
from gdro_dist.tables.table import Table

_CELLS_ASKED = 20_000  # distinct cells of the other columns, for the decimal mark
_FAILED_FORMULA = re.compile(r"#[A-ZÄ/0]+[!?]")  # such as #DIV/0!, in any language


def read_numbers(
    table: Table, columns: Sequence[int], decimal: str | None = None, dtype: Any = np.float64
) -> np.ndarray:
    """These columns as numbers [rows, columns], NaN where empty. One decimal mark holds for them all."""
    used = np.zeros(len(table.vocabulary), dtype=bool)
    blocks = [slice(first, first + 4096) for first in range(0, len(table.codes), 4096)]
    for block in blocks:
        used[table.codes[block][:, columns]] = True
    options = {code: readings(table.vocabulary[code]) for code in np.flatnonzero(used).tolist()}

    def cell_at(code: int) -> str:
        row, column = np.argwhere(table.codes[:, columns] == code)[0]
        return f"{table.place(row, columns[column])}: {table.vocabulary[code]!r}"

    decimal = decimal or mark_shown_by(options.values())
    unclear = [code for code, option in options.items() if len(option) == 2 and abs(option["."] - option[","]) > 0]
    if decimal is None and unclear:
        decimal = mark_shown_by(map(readings, table.vocabulary[:_CELLS_ASKED])) or table.usual_mark
    # A file with commas between its cells has no other way to write a fraction than 1.234.
    is_standard = table.has_commas_between and not any("," in table.vocabulary[code] for code in unclear)
    if decimal is None and unclear and not is_standard:
        choices = {f"it is {value:.15g}": {"decimal": mark} for mark, value in options[unclear[0]].items()}
        raise Doubt.about(f"{cell_at(unclear[0])} can be read two ways.", choices)
    decimal = decimal or "."
    values = np.zeros(len(table.vocabulary), dtype=dtype)
    for code, option in options.items():
        if decimal not in option or abs(option[decimal]) > 1e15:
            by_mark = f"with '{decimal}' as the decimal mark. Set --decimal, or correct"
            advice = by_mark if option else "below 1e15. Correct"
            raise InputError(f"{cell_at(code)} is not a number {advice} the cell.")
        values[code] = option[decimal]
    result = np.empty((len(table.codes), len(columns)), dtype=dtype)
    for block in blocks:
        result[block] = values[table.codes[block][:, columns]]
    return result


def mark_shown_by(cells: Iterable[dict[str, float]]) -> str | None:
    """The decimal mark of most of the cells that only one mark explains, given their `readings`."""
    votes = Counter(next(iter(cell)) for cell in cells if len(cell) == 1)
    return max(".,", key=votes.__getitem__) if votes else None


def read_feature(table: Table, column: int, decimal: str | None) -> np.ndarray:
    """A column as numbers [rows]. Text, such as a holiday's name, is 1; and then a blank, 0 or no is 0."""
    failed = table.where(column, lambda cell: _FAILED_FORMULA.fullmatch(str(cell)))
    if table.share(column, lambda cell: looks_numeric(cell) and as_flag(cell) is None) > 0.5:
        failed |= table.where(column, lambda cell: not any(map(str.isdigit, str(cell))))  # such as "on request"
    table, column = replace(table, header=[table.header[column]], codes=table.codes[:, [column]] * ~failed[:, None]), 0
    if table.share(column, looks_numeric) == 1 and table.where(column, lambda cell: bool(readings(cell))).all():
        return read_numbers(table, [column], decimal, np.float32)[:, 0]
    codes, inverse = np.unique(table.codes[:, column], return_inverse=True)
    cells = [table.vocabulary[code] for code in codes]
    has_amounts = any(value not in (0, 1) for cell in cells if looks_numeric(cell) for value in readings(cell).values())
    has_text = any(as_flag(cell) is None and not looks_numeric(cell) and "%" not in str(cell) for cell in cells)
    if has_amounts and has_text and table.has_numbers(column):
        return read_numbers(table, [column], decimal, np.float32)[:, 0]  # which names the mistake

    def number(cell: Any) -> float:
        flag, value = as_flag(cell), readings(cell.rstrip("% ") if isinstance(cell, str) else cell)
        return flag if flag is not None else np.nan_to_num(value.get(decimal or ".", next(iter(value.values()), 1.0)))

    return np.array([number(cell) for cell in cells], np.float32)[inverse]


def filled_numbers(table: Table, columns: Sequence[int], decimal: str | None = None) -> np.ndarray:
    """As `read_numbers`, where no cell may be empty."""
    values = read_numbers(table, columns, decimal)
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f"{table.place(row, columns[column])} is empty. Fill it in or remove the row.")
    return values
