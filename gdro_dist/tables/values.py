"""A table's columns as numbers, under one decimal mark."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gdro_dist.errors import InputError, notice
from gdro_dist.tables.numbers import readings
from gdro_dist.tables.table import Table


def read_numbers(
    table: Table, columns: Sequence[int], decimal: str | None = None, dtype: Any = np.float64
) -> np.ndarray:
    """These columns as numbers [rows, columns], NaN where empty. One decimal mark holds for them all."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', got {decimal!r}.")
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
            decimal = _likelier_mark(table, options, unclear)
            notice(
                f"{cell_at(unclear[0])} could be read two ways, and was read as {options[unclear[0]][decimal]:g}. "
                "Set the decimal mark with --decimal."
            )
    values = np.zeros(len(table.vocabulary), dtype=dtype)
    for code, option in options.items():
        if decimal not in option or abs(option[decimal]) > 1e15:
            advice = (
                f"with '{decimal}' as the decimal mark. Set --decimal, or correct" if option else "below 1e15. Correct"
            )
            raise InputError(f"{cell_at(code)} is not a number {advice} the cell.")
        values[code] = option[decimal]
    result = np.empty((len(table.codes), len(columns)), dtype=dtype)
    for block in blocks:
        result[block] = values[table.codes[block][:, columns]]
    return result


def _likelier_mark(table: Table, options: dict[int, dict[str, float]], unclear: list[int]) -> str:
    """For cells like 1,234 alone. The mark separates thousands if every unmarked number is below 1,000."""
    mark, other = (",", ".") if "," in table.vocabulary[unclear[0]] else (".", ",")
    plain = [abs(option["."]) for option in options.values() if len(option) == 2 and option["."] == option[","]]
    if plain:
        return other if max(plain) < 1000 else mark
    return other if mark == "," and any(options[code][mark] % 1 for code in unclear) else mark
