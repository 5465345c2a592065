"""Which rows of an export are sales: not headings, voided lines, or those that the user filters out."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gdro_dist.core.errors import InputError, notice, suggestion
from gdro_dist.tables.dates import looks_like_date
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.numbers import as_flag, looks_numeric
from gdro_dist.tables.table import Table, as_text, is_total

HEADING = "Heading"
MOST_LEFT_OUT = 0.05  # of the rows. More than that is a fault of the file, and no stray line
_VOID = r"void(ed)?|cancell?ed|cancel|cancell?ation|storno|storniert|annul[eé]e?|anulad[oa]|cancelad[oa]|deleted"
_VOID_NAME = re.compile(
    rf"((is|was|item|line|order)?[\W_]*({_VOID})|is[\W_]*(refund|return)(ed)?)[\W_]*(flag|at|on|date|time|ind)?\W*",
    re.IGNORECASE,
)
_VOID_CELL = re.compile(rf"({_VOID})|.+[(\[*-] ?({_VOID})[)\]*]?|[(\[*]*({_VOID})[)\]*:]+.+", re.IGNORECASE)


def left_out(table: Table, rows: np.ndarray, why: str) -> Table:
    if rows.all():
        raise InputError(f"{table.source} has only rows that {why}. Export the sales themselves.")
    if rows.any():
        notice(
            f"{table.source}: {rows.sum()} row(s) {why}, and were left out. The first is row {table.lines[rows][0]}."
        )
    return table.keep(~rows, why)


def with_headings(table: Table) -> Table:
    """In a report that is grouped under headings, each line gets its heading as a column."""
    filled = np.count_nonzero(table.codes, axis=1)
    alone = (filled == 1) & (table.codes[:, 0] != 0)
    if len(table.header) < 3 or alone.sum() < 2 or not alone[0]:
        return table
    is_date = table.where(0, looks_like_date)
    totals = {as_text(cell).partition(" ")[2].removeprefix("for ") for cell in set(table.cells(0)) if is_total(cell)}
    by_date = is_date[alone].mean() > 0.8 and not is_date[filled > 1].any()
    if not by_date and (is_date[alone].any() or table.where(0, lambda cell: as_text(cell) in totals)[alone].sum() < 2):
        return table
    above = np.maximum.accumulate(np.where(alone, np.arange(len(alone)), 0))
    codes, name = np.column_stack([table.codes, table.codes[above, 0]]), "Date" if by_date else HEADING
    notice(f"{table.source}: its rows are grouped under headings, which were read as the column '{name}'.")
    is_line = ~alone & ~table.where(0, is_total) & (filled > 1)
    return replace(table, header=[*table.header, name], codes=codes).keep(is_line)


def filtered(table: Table, conditions: list[str]) -> Table:
    """COLUMN=VALUE keeps rows, and COLUMN!=VALUE drops them. Several values of one column are alternatives."""
    wanted: dict[tuple[int, bool], set[str]] = {}
    for condition in conditions:
        if not (match := re.fullmatch(r"(.+?)(!?)=(.*)", condition)):
            raise InputError(f"--where takes COLUMN=VALUE or COLUMN!=VALUE, got '{condition}'.")
        column, value = table.find([], match[1].strip())[0], match[3].strip()
        present = table.texts(column)
        if not match[2] and value.casefold() not in map(str.casefold, present):
            raise InputError(
                f"{table.source} has no '{value}' in '{match[1]}'. {suggestion(value, sorted(present)[:30])}"
            )
        wanted.setdefault((column, bool(match[2])), set()).add(value.casefold())
    kept = np.ones(len(table.codes), bool)
    for (column, drops), values in wanted.items():
        kept &= table.where(column, lambda cell: as_text(cell).casefold() in values) != drops  # noqa: B023
    if not kept.any():
        raise InputError(f"No row of {table.source} meets every --where. Leave one out.")
    return table.keep(kept, "--where leaves out")


def _is_set(cell: Any) -> bool:
    return bool(as_flag(cell) or looks_like_date(cell) or str(cell).lower() == "x" or _VOID_CELL.fullmatch(str(cell)))


def _is_a_count(cell: Any) -> bool:
    return looks_numeric(cell) and as_flag(cell) is None and not looks_like_date(cell)


def without_voids(table: Table, chosen: set[int]) -> Table:
    """By a flag, a status or a mark on the name. The `chosen` columns are the user's to filter."""
    voided, named = np.zeros(len(table.codes), bool), list[str]()
    for column in set(range(min(len(table.header), 200))) - chosen:
        if _VOID_NAME.fullmatch(table.names[column]):
            if table.where(column, _is_a_count).any():
                continue  # it counts units, and marks no lines
            rows = table.where(column, _is_set)
        elif table.share(column, looks_numeric) < 0.5 and hint(table.names[column]).meaning is not Meaning.DATE:
            rows = table.where(column, lambda cell: _VOID_CELL.fullmatch(str(cell)))
        else:
            continue
        voided = voided | rows
        if rows.any():
            named.append(table.names[column])
    return left_out(table, voided, f"are voided or cancelled according to '{', '.join(named)}'")
