"""What the values say of a till's orders: which lines belong together, and which rows are not sales."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.doubt import Doubt, Readings
from gdro_dist.apps.inventory.sales.lines import MOST_LEFT_OUT, left_out
from gdro_dist.tables.dates import looks_like_date
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.table import Table, as_text, is_total

_WIDEST, _MOST_VALUES = 100, 12  # columns that are looked at, and values of a status
_STATUS, _OTHER_STATUS = {"status", "statut", "estado", "stato"}, {"marital", "stock", "loyalty", "member"}
_NOT_SOLD = re.compile(
    r"draft.*|(sent )?quot(e|ation)( sent)?|(\w+ )?failed|declined|rejected|expired|abandoned|purchase|payment|"
    r"adjustment|transfer|restock|refund|return|credit note"
)
_SOLD = re.compile(
    r"(partially |partly |un)?(paid|fulfilled|shipped|invoiced)|part\w+ refunded|done|completed?|closed|delivered|"
    r"dispatched|sold|sales?( order)?|order|invoice|confirmed|"
    r"processing|success(ful)?|succeeded|settled|approved|posted|ok|active"
)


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


def is_per_order(codes: np.ndarray, orders: np.ndarray) -> bool:
    """Whether a column is the same on all lines of each order, and more often so than its usual value explains."""
    groups = pd.Series(codes).groupby(orders).agg(["nunique", "size", "first"]).query("size > 1")
    return bool((groups["nunique"] == 1).all() and (groups["first"] != np.bincount(codes).argmax()).sum() >= 5)


def _units(table: Table) -> np.ndarray:
    """[rows]: the likeliest quantities, before the roles are settled; or else ones."""
    named = [c for c, name in enumerate(table.names[:_WIDEST]) if hint(name).meaning is Meaning.QUANTITY]
    return next((table.rough([c])[:, 0] for c in named if table.has_numbers(c)), np.ones(len(table.codes)))


def _kind(value: str) -> bool | None:
    text = re.sub(r"[\W_]+", " ", value).strip().casefold().removeprefix("wc ")
    return False if _NOT_SOLD.fullmatch(text) else True if not text or _SOLD.fullmatch(text) else None


def _ask(table: Table, column: int, totals: pd.Series, unknown: list[str]) -> Doubt:
    name, known = table.names[column], [value for value in totals.index if _kind(value)]

    def only(values: list[str]) -> dict[str, list[str]]:
        return {"where": [f"{name}={value}" for value in values]}

    readings: Readings = {f"only {' and '.join(known)} rows are sales": only(known)} if any(known) else {}
    readings |= {f"only '{value}' rows are sales": only([value]) for value in unknown}
    readings[f"{', '.join(filter(None, known + unknown))} are all sales"] = only(known + unknown)
    shown = ", ".join(f"{value or '(empty)'} {units:,.10g}" for value, units in totals.items())
    return Doubt.about(table, f"'{name}' may say which rows are sales. Its units are: {shown}.", [], readings)


def only_sales(table: Table, chosen: set[int]) -> tuple[Table, dict[str, dict[str, float]]]:
    """Without drafts, refunds and the like. Also the units of each value, for every column that may be a status.

    The `chosen` columns are the user's to filter. A row with a negative quantity stays, and is taken off the sales.
    """
    breakdowns = {}
    for column in [c for c in range(min(len(table.header), _WIDEST)) if c not in chosen]:
        name, words = table.names[column], set(hint(table.names[column]).words)
        if not 1 < len(np.unique(table.codes[:, column])) <= _MOST_VALUES or table.share(column, looks_numeric) != 0:
            continue
        units, values = np.nan_to_num(_units(table)), pd.Series(list(map(as_text, table.cells(column))))
        totals = pd.Series(units).groupby(values).sum().sort_values(ascending=False)
        kinds = {value: _kind(value) for value in totals.index}
        is_status = bool(words & _STATUS) and not words & _OTHER_STATUS
        is_type = hint(name).meaning is None or bool(words & {"type", "kind"} and not words & {"product", "item"})
        known = {kind for value, kind in kinds.items() if value} - {None}
        if is_status or known == {True, False} or (known and is_type):
            kinds = kinds if is_status or True in known or None in kinds.values() else dict.fromkeys(kinds)
            unknown = [value for value, kind in kinds.items() if kind is None]
            if totals[unknown].clip(lower=0).sum() > MOST_LEFT_OUT * totals.abs().sum():
                raise _ask(table, column, totals, unknown)
            for value in [value for value, kind in kinds.items() if kind is False]:
                rows = table.where(column, lambda cell: as_text(cell) == value) & ~(_units(table) < 0)  # noqa: B023
                table = left_out(table, rows, f"have '{value}' as their '{name}'")
        if is_status or known or words & {"type", "kind"}:
            breakdowns[name] = {value or "(empty)": float(total) for value, total in totals.items()}
    return _without_repayments(table), breakdowns


def _without_repayments(table: Table) -> Table:
    """In any language, a line that pays money back for a positive quantity is a refund."""
    if not any(hint(name).meaning is Meaning.QUANTITY and hint(name).is_plain for name in table.names[:_WIDEST]):
        return table
    for column, name in enumerate(table.names[:_WIDEST]):
        if hint(name).meaning in (Meaning.AMOUNT, Meaning.MONEY, Meaning.PRICE):
            amounts = table.rough([column])[:, 0]
            is_takings = hint(name).is_plain and set(hint(name).words) & {"sales", "revenue", "amount", "umsatz"}
            # A loss on a sale is any number, but a refund is a sum that others have paid.
            mirrors = np.isin(-amounts[amounts < 0], amounts).sum() > 0.5 * (amounts < 0).sum()
            is_profit = set(hint(name).words) & {"profit", "margin"}
            if (is_takings or mirrors) and (amounts > 0).mean() > 0.5 and not is_profit:
                table = left_out(table, (amounts < 0) & (_units(table) > 0), f"pay money back in '{name}'")
    return table
