"""Rows of an export that are left out: headings, and those that the user filters out."""

import re
from dataclasses import replace

import numpy as np

from gdro_dist.core.errors import InputError, notice, suggestion
from gdro_dist.tables.dates import looks_like_date
from gdro_dist.tables.numbers import looks_numeric, readings
from gdro_dist.tables.table import Table, as_text, is_total

HEADING = "Heading"
MOST_LEFT_OUT = 0.05  # of the rows. More than that is a fault of the file, and no stray line
_CONDITION = re.compile(r"(.+?)(!=|>=|=)(.*)")


def left_out(table: Table, rows: np.ndarray, why: str, advice: str = "") -> Table:
    if rows.all():
        raise InputError(f"{table.source} has only rows that {why}. {advice or 'Export the sales themselves.'}")
    if rows.any():
        first = f"The first is row {table.lines[rows][0]}."
        notice(f"{table.source}: {rows.sum()} row(s) {why}, and were left out. {first} {advice}".strip())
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


def _parsed(table: Table, condition: str) -> tuple[int, str, str]:
    if not (match := _CONDITION.fullmatch(condition)) or (match[2] == ">=" and not looks_numeric(match[3].strip())):
        raise InputError(f"--where takes COLUMN=VALUE, COLUMN!=VALUE or COLUMN>=NUMBER, got '{condition}'.")
    return table.find([], match[1].strip())[0], match[2], match[3].strip()


def filtered_columns(table: Table, conditions: list[str]) -> set[int]:
    return {_parsed(table, condition)[0] for condition in conditions}


def filtered(table: Table, conditions: list[str]) -> Table:
    """COLUMN=VALUE keeps rows, and COLUMN!=VALUE drops them. Several values of one column are alternatives."""
    wanted: dict[tuple[int, bool], set[str]] = {}
    kept = np.ones(len(table.codes), bool)
    for column, relation, value in (_parsed(table, condition) for condition in conditions):
        if relation == ">=":
            kept &= ~(table.rough([column])[:, 0] < next(iter(readings(value).values())))
            continue
        if relation == "=" and value.casefold() not in map(str.casefold, present := table.texts(column)):
            advice = suggestion(value, sorted(present)[:30])
            raise InputError(f"{table.source} has no '{value}' in '{table.names[column]}'. {advice}")
        wanted.setdefault((column, relation == "!="), set()).add(value.casefold())
    for (column, drops), values in wanted.items():
        kept &= table.where(column, lambda cell: as_text(cell).casefold() in values) != drops  # noqa: B023
    if not kept.any():
        raise InputError(f"No row of {table.source} meets every --where. Leave one out.")
    return table.keep(kept, "--where leaves out")
