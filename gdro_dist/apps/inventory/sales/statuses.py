"""Which rows of an export are sales.

Rows are dropped only by a column that is named as a status. Any other sign of a void or a refund raises a `Doubt`.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.lines import MOST_LEFT_OUT, filtered_columns, left_out
from gdro_dist.tables.dates import looks_like_date
from gdro_dist.tables.doubt import Doubt, Readings
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.numbers import as_flag, looks_numeric
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, as_text

_WIDEST, _MOST_VALUES = 100, 12  # columns that are looked at, and values of a status
_STATUS, _OTHER_STATUS = {"status", "statut", "estado", "stato"}, {"marital", "stock", "loyalty", "member"}
_VOID = r"void(ed)?|cancell?ed|cancel|cancell?ation|storno|storniert|annul[eé]e?|anulad[oa]|cancelad[oa]|deleted"
_VOID_NAME = re.compile(
    rf"((is|was|item|line|order)?[\W_]*({_VOID})|is[\W_]*(refund|return)(ed)?)[\W_]*(flag|at|on|date|time|ind)?\W*",
    re.IGNORECASE,
)
_VOID_CELL = re.compile(rf"({_VOID})|.+[(\[*-] ?({_VOID})[)\]*]?|[(\[*]*({_VOID})[)\]*:]+.+", re.IGNORECASE)
_NOT_SOLD = re.compile(
    r"draft.*|(sent )?quot(e|ation)( sent)?|(\w+ )?failed|declined|rejected|expired|abandoned|purchase|payment|"
    r"adjustment|transfer|restock|refund|return|credit note"
)
_SOLD = re.compile(
    r"(partially |partly |un)?(paid|fulfilled|shipped|invoiced)|part\w+ refunded|done|completed?|closed|delivered|"
    r"dispatched|sold|sales?( order)?|order|invoice|confirmed|"
    r"processing|success(ful)?|succeeded|settled|approved|posted|ok|active"
)
_ALL: Readings = {"all rows are sales": {"all_rows": True}}
_OR_ALL = "If all rows are sales, pass --all-rows."


def _units(table: Table) -> np.ndarray:
    """[rows]: the likeliest quantities, before the roles are settled; or else ones. They only inform a question."""
    named = [c for c, name in enumerate(table.names[:_WIDEST]) if hint(name).meaning is Meaning.QUANTITY]
    return next((table.rough([c])[:, 0] for c in named if table.has_numbers(c)), np.ones(len(table.codes)))


def _is_a_sale(value: str) -> bool | None:
    text = re.sub(r"[\W_]+", " ", value).strip().casefold().removeprefix("wc ")
    if _NOT_SOLD.fullmatch(text) or _VOID_CELL.fullmatch(value):
        return False
    return True if not text or _SOLD.fullmatch(text) else None


def _is_set(cell: Any) -> bool:
    return bool(as_flag(cell) or looks_like_date(cell) or str(cell).lower() == "x" or _VOID_CELL.fullmatch(str(cell)))


def _is_a_count(cell: Any) -> bool:
    return looks_numeric(cell) and as_flag(cell) is None and not looks_like_date(cell)


def _which_rows(table: Table, column: int, totals: pd.Series, options: ReadOptions) -> Doubt:
    name = table.names[column]
    sold, unknown = ([value for value in totals.index if _is_a_sale(value) is kind] for kind in (True, None))
    choices = [sold] if any(sold) else []
    choices += [[value] for value in unknown]
    if 1 < len(sold + unknown) < len(totals):
        choices.append(sold + unknown)
    readings: Readings = {}
    for values in choices:
        words = " and ".join(f"'{value}'" for value in values if value)
        readings[f"only {words} rows are sales"] = options.also_where(*(f"{name}={value}" for value in values))
    shown = ", ".join(f"{value or '(empty)'} {units:,.10g}" for value, units in totals.items())
    return Doubt.about(
        f"{table.source}: '{name}' may say which rows are sales. Its units are: {shown}.", readings | _ALL
    )


def _by_words(table: Table, column: int, options: ReadOptions) -> tuple[Table, pd.Series | None]:
    """For a column of a few words. Also the units of each, if it may be a status."""
    name, clue = table.names[column], hint(table.names[column])
    values = pd.Series(list(map(as_text, table.cells(column))))
    totals = pd.Series(np.nan_to_num(_units(table))).groupby(values).sum().sort_values(ascending=False)
    kinds = {value: _is_a_sale(value) for value in totals.index}
    known = {kind for value, kind in kinds.items() if value} - {None}
    if set(clue.words) & _STATUS and not set(clue.words) & _OTHER_STATUS:
        unknown = [value for value, kind in kinds.items() if kind is None]
        if totals[unknown].clip(lower=0).sum() > MOST_LEFT_OUT * totals.abs().sum():
            raise _which_rows(table, column, totals, options)
        for value in [value for value, kind in kinds.items() if kind is False]:
            rows = table.where(column, lambda cell: as_text(cell) == value) & ~(_units(table) < 0)  # noqa: B023
            table = left_out(table, rows, f"have '{value}' as their '{name}'", _OR_ALL)
        return table, totals
    is_about_something_else = clue.meaning in (Meaning.ATTRIBUTE, Meaning.PRODUCT, Meaning.STORE)
    is_a_type = clue.meaning is None or bool(set(clue.words) & {"type", "kind"})
    has_other_rows = any(totals[value] > 0 for value, kind in kinds.items() if kind is not True)
    if not is_about_something_else and has_other_rows and (known == {True, False} or (known and is_a_type)):
        raise _which_rows(table, column, totals, options)
    return table, totals if known and not is_about_something_else else None


def _check_marks(table: Table, column: int, options: ReadOptions) -> None:
    """A till may mark a line's name, as in 'Bun (voided)'."""
    if marked := sorted(filter(_VOID_CELL.fullmatch, table.texts(column))):
        name = table.names[column]
        without = options.also_where(*(f"{name}!={value}" for value in marked))
        why = f"{table.source}: '{name}' has values such as '{marked[0]}', which may be no sales."
        raise Doubt.about(why, {"those rows are no sales": without} | _ALL)


def _check_repayments(table: Table, columns: list[int], options: ReadOptions) -> None:
    """In any language, a line that pays money back for a positive quantity may be a refund."""
    if not any(hint(name).meaning is Meaning.QUANTITY for name in table.names[:_WIDEST]):
        return
    for column in columns:
        clue = hint(name := table.names[column])
        if clue.meaning in (Meaning.AMOUNT, Meaning.MONEY, Meaning.PRICE) and not {"profit", "margin"} & set(
            clue.words
        ):
            amounts = table.rough([column])[:, 0]
            if (amounts > 0).mean() > 0.5 and (rows := (amounts < 0) & (_units(table) > 0)).any():
                why = f"{table.source}: {rows.sum()} row(s) have units above 0 and a '{name}' below 0."
                raise Doubt.about(why, {"those rows are refunds": options.also_where(f"{name}>=0")} | _ALL)


def only_sales(table: Table, options: ReadOptions) -> tuple[Table, dict[str, dict[str, float]]]:
    """Without voids, drafts and the like. Also the units of each value, for every column that may be a status.

    A column that `where` filters is the user's. A row with a negative quantity stays, and is taken off the sales.
    """
    if options.all_rows:
        return table, {}
    settled = filtered_columns(table, options.where or []) | set(table.matching(*options.ignore_columns or ()))
    columns, breakdowns = [column for column in table.columns[:_WIDEST] if column not in settled], {}
    flags = [c for c in columns if _VOID_NAME.fullmatch(table.names[c]) and not table.where(c, _is_a_count).any()]
    for column in flags:
        why = f"are voided or cancelled according to '{table.names[column]}'"
        table = left_out(table, table.where(column, _is_set), why, _OR_ALL)
    for column in [c for c in columns if c not in flags and table.share(c, looks_numeric) == 0]:
        totals = None
        if 1 < len(np.unique(table.codes[:, column])) <= _MOST_VALUES:
            table, totals = _by_words(table, column, options)
        if totals is None:
            _check_marks(table, column, options)
        else:
            breakdowns[table.names[column]] = {value or "(empty)": float(units) for value, units in totals.items()}
    _check_repayments(table, columns, options)
    return table, breakdowns
