"""The tables that go with a sales history: each series' costs, its stock, and when its shelf was empty."""

import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np

from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.apps.inventory.sales.layouts import find_records
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.doubt import Doubt
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.numbers import as_flag, looks_numeric
from gdro_dist.tables.opening import read_table
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, column_key
from gdro_dist.tables.values import read_numbers

KEYS = (Meaning.PRODUCT, Meaning.STORE, Meaning.LABEL, Meaning.GROUP)
_NAMES = {
    "underage": r"underage|^cu$|shortage|stockout|lostsale",
    "overage": r"overage|^co$|holding|waste|leftover",
    "size": r"^(unit)?size",
    "lead_time": r"^lead",
    "pack_size": r"^(pack|case)(size|qty|quantity|pack)?$|multiple",
    "minimum_order": r"^moq$|^min(imum)?(order|qty|quantity)",
}
_MAY_BE_ZERO = ("lead_time", "minimum_order")
_ON_HAND = ["onhand", "stockonhand", "qtyonhand", "endinventory", "closingstock", "inventory", "stock"]
_IN_STOCK, _SOLD_OUT = ["instock", "available", "availability"], ["soldout", "outofstock", "stockout", "oos"]


def match_series(
    table: Table, products: list[str], options: ReadOptions, skip: tuple[int, ...] = ()
) -> tuple[list[int], list[str], np.ndarray, np.ndarray] | None:
    """The key columns that name most of the series, their labels, each row's label, and each series' (−1 if none).

    A table without stores serves a product in every store, and one without products a whole store.
    """
    given = {column_key(name) for name in (options.product_column, options.store_column) if name}
    hints = [hint(name).meaning for name in table.names]
    named = {c for c, name in enumerate(table.names) if hints[c] in KEYS or column_key(name) in given or not name}
    columns = [c for c in table.columns if c not in skip and (c in named or table.share(c, looks_numeric) < 0.5)][:8]
    parts = [products, *zip(*(name.rpartition("/")[::2] if "/" in name else ("", "") for name in products))]
    best: Any = None
    score = 0, 0.0
    for keys in [*([column] for column in columns), *map(list, itertools.permutations(columns, 2))]:
        labels, label_of = table.labels(keys)
        exact = {label: number for number, label in enumerate(labels)}
        folded = {label.casefold(): number for number, label in enumerate(labels)}
        is_store = [hints[column] is Meaning.STORE for column in keys]
        for part, names in enumerate(parts if len(keys) == 1 else parts[:1]):
            if is_store == [True, False] or (part and is_store[0] != (part == 2)):
                continue
            positions = np.array([exact.get(name, folded.get(name.casefold(), -1)) if name else -1 for name in names])
            merit = (int((positions >= 0).sum()), len(set(positions)) - part / 4)
            # Rows that name a store each are not meant for the product's other stores.
            is_too_wide = any(hints[c] is Meaning.STORE for c in columns) if part == 1 else part and len(columns) > 1
            adds_store = len(keys) == 2 and is_store[1] and best and len(best[0]) == 1 and "/" in products[0]
            if merit[0] and (adds_store or (merit > score and not (is_too_wide and score[0]))):
                best, score = (keys, labels, label_of, positions), merit
    return best


def rows_of(table: Table, products: list[str], options: ReadOptions) -> tuple[list[int], np.ndarray, list[str]]:
    """For a table with a row per series: its key columns, each series' row (−1 if none), and its other labels."""
    matched = match_series(table, products, options)
    if matched is None:
        raise InputError(
            f"{table.source} names none of the products of the sales, such as '{products[0]}'. Use their names."
        )
    keys, labels, label_of, rows = matched
    if len(labels) < len(label_of):
        raise InputError(f"{table.source} lists '{labels[np.bincount(label_of).argmax()]}' twice. Keep one row.")
    return keys, rows, [labels[row] for row in sorted(set(range(len(labels))) - set(rows))]


def read_costs(
    source: Any, products: list[str], defaults: dict[str, float | None], options: ReadOptions
) -> dict[str, np.ndarray]:
    """Each of the `defaults`' terms [S], from a table with a row per product; they fill what it leaves out."""
    table, columns = read_table(source, options.encoding), dict[str, int]()
    for name in defaults:
        fitting = [column for column, title in enumerate(table.names) if re.search(_NAMES[name], column_key(title))]
        fitting = [column for column in fitting if name in column_key(table.names[column])] or fitting
        if len(fitting) > 1:
            raise InputError(f"{table.source} has {len(fitting)} columns that could be the {name}. Keep one.")
        columns |= {name: fitting[0]} if fitting else {}
    if not columns:
        raise InputError(
            f"{table.source} needs the columns product, underage and overage, and may have size, lead_time, pack_size "
            f"and minimum_order."
        )
    keys, rows, others = rows_of(table, products, options)
    unused = [c for c in table.columns if c not in {*keys, *columns.values()} and table.has_numbers(c)]
    if unused:
        notice(f"{table.source}: these columns were not used: {', '.join(table.names[column] for column in unused)}.")
    values: np.ndarray = read_numbers(table, list(columns.values()), options.decimal)
    for row, column in np.argwhere((values < 0) | ((values == 0) & ~np.isin(list(columns), _MAY_BE_ZERO)))[:1]:
        raise InputError(f"{table.place(row, list(columns.values())[column])} must be above 0.")
    if others:
        notice(f"{table.source}: {len(others)} product(s), such as '{others[0]}', are not in the sales.")
    if (rows < 0).any() and None not in defaults.values():
        notice(f"{table.source}: {(rows < 0).sum()} product(s), such as '{products[rows.argmin()]}', get the defaults.")
    costs = {}
    for name, default in defaults.items():
        listed = values[:, list(columns).index(name)] if name in columns else np.full(len(values), np.nan)
        listed_costs = np.where(rows < 0, np.nan, listed[rows])
        if default is None and np.isnan(listed_costs).any():
            product = products[int(np.isnan(listed_costs).argmax())]
            raise InputError(f"{table.source} has no {name} for '{product}'. Add it, or pass --{name} as the default.")
        costs[name] = np.where(np.isnan(listed_costs), np.nan if default is None else default, listed_costs)
    return costs


def read_stock(source: Any, products: list[str], periods: int, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """On hand [S], and what is due [periods, S] at the start of each coming period."""
    table = read_table(source, options.encoding)
    matches = (re.fullmatch(r"(?:due|intransit)w?(\d+)", column_key(name)) for name in table.names)
    due, on_hand = {int(match[1]): column for column, match in enumerate(matches) if match}, table.find(_ON_HAND)[:1]
    unnumbered = [name for name in table.names if column_key(name) in ("due", "intransit", "onorder", "incoming")]
    if not on_hand or unnumbered or 0 in due:
        raise InputError(
            f"{table.source} needs the sales' key columns, on_hand, and due_1, due_2, … for what arrives at the start "
            f"of each coming period. It has {', '.join(table.names[:8])}."
        )
    _, rows, others = rows_of(table, products, options)
    if (rows < 0).any():
        raise InputError(
            f"{table.source} has no row for '{products[rows.argmin()]}'. Add one, with 0 if there is no stock."
        )
    if others:
        notice(
            f"{table.source}: {len(others)} product(s), such as '{others[0]}', are not in the sales and get no order."
        )
    values = read_numbers(table, [*on_hand, *due.values()], options.decimal)
    for row in rows[np.isnan(values[rows, 0])][:1]:
        raise InputError(f"{table.place(row, on_hand[0])} is empty. Write 0 if there is no stock.")
    values = np.nan_to_num(values[rows])
    if (values < 0).any():
        notice(f"{table.source}: negative stock, as for '{products[(values < 0).any(1).argmax()]}', counts as 0.")
    arrivals = np.zeros((periods, len(products)))
    for period, units in zip(due, values.clip(0)[:, 1:].T):
        if period <= periods:
            arrivals[period - 1] = units
        elif units.any():
            notice(f"{table.source}: due_{period} comes after this order does, and so does not change it.")
    return values[:, 0].clip(0), arrivals


def with_sold_out(sales: Sales, source: Any, options: ReadOptions) -> Sales:
    """`source` has the sales' own layout, and is true or 1 where the shelf was not empty. A blank means in stock."""
    table = read_table(source, options.encoding)
    table = replace(table, vocabulary=[cell if as_flag(cell) is None else as_flag(cell) for cell in table.vocabulary])
    inverted, named = table.find(_SOLD_OUT), table.find([*_IN_STOCK, *_SOLD_OUT])
    changes = {"sales_column": table.names[named[0]] if named else None, "count_rows": None, "feature_columns": None}
    changes |= {"ignore_columns": None, "where": None, "all_rows": True}  # type: ignore[dict-item]
    try:
        records = find_records(table, options.model_copy(update=changes))
    except Doubt as doubt:  # its options would be the sales' too
        raise InputError(f"{doubt.why} Give it the sales' key columns, and call its flags in_stock.") from None
    position = {name.casefold(): index for index, name in enumerate(sales.products)}
    position |= {name: index for index, name in enumerate(sales.products)}
    column = np.array([position.get(name, position.get(name.casefold(), -1)) for name in records.products])
    column = np.zeros(1, int) if len(column) == len(sales.products) == 1 else column
    period, flags = sales.periods.number(records.dates, sales.dates[0]), records.values
    cells = (period[:, None], column) if records.product_of is None else (period, column[records.product_of])
    period, column = np.broadcast_arrays(*cells)
    known = (period >= 0) & (period < len(sales.values)) & (column >= 0) & ~np.isnan(flags)
    if not known.any() or not np.isin(flags[known], (0, 1)).all():
        raise InputError(
            f"{table.source} must have the sales' products and dates, with true or false (1 or 0) for each."
        )
    sold_out = np.zeros(sales.values.shape, bool)
    sold_out[period[known], column[known]] = flags[known] == bool(inverted and inverted[0] == named[0])
    if lacking := sorted(set(range(len(sales.products))) - set(np.unique(column[known]))):
        notice(f"{table.source} lacks {len(lacking)} product(s), such as '{sales.products[lacking[0]]}': in stock.")
    return replace(sales, sold_out=sold_out)
