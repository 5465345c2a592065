"""A table's columns as numbers, under one decimal mark."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.numbers import as_flag, looks_numeric, readings
from gdro_dist.tables.table import Table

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

    if decimal is None:
        votes = {mark: sum(list(option) == [mark] for option in options.values()) for mark in ".,"}
        decimal = max(votes, key=votes.__getitem__)
        unclear = [code for code, option in options.items() if len(option) == 2 and abs(option["."] - option[","]) > 0]
        if unclear and not any(votes.values()):
            decimal = _likelier_mark(table, columns, options, unclear)
            notice(
                f"{cell_at(unclear[0])} could be read two ways, and was read as {options[unclear[0]][decimal]:g}. "
                "Set the decimal mark with --decimal."
            )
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


def _likelier_mark(
    table: Table, columns: Sequence[int], options: dict[int, dict[str, float]], unclear: list[int]
) -> str:
    """For cells like 1,234 alone, going by the other numbers of their own columns and by the file's delimiter."""
    mark, other = (",", ".") if "," in table.vocabulary[unclear[0]] else (".", ",")
    doubtful = [column for column in list(columns)[:500] if np.isin(table.codes[:, column], unclear).any()]
    codes = np.unique(table.codes[:, doubtful]).tolist() if doubtful else options
    plain = [abs(options[code]["."]) for code in codes if options[code]["."] == options[code][","]]
    if plain and max(plain) >= 1000:  # thousands are written without a mark
        return mark
    if plain and (max(plain) >= 100 or table.usual_mark != "."):
        return other
    is_large = not plain and max(options[code][mark] for code in unclear) >= 3
    if table.usual_mark == "." or (table.usual_mark == mark and is_large):
        return table.usual_mark
    has_fractions = mark == "," and any(options[code][mark] % 1 for code in unclear)
    return other if has_fractions or table.usual_mark == other else mark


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
