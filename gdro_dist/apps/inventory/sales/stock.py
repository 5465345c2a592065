"""What is on the shelf and on its way, and when the shelf was empty."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.apps.inventory.sales.keyed import rows_of
from gdro_dist.apps.inventory.sales.layouts import find_records
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.numbers import as_flag
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import column_key, read_table
from gdro_dist.tables.values import read_numbers

_ON_HAND = ["onhand", "stockonhand", "qtyonhand", "endinventory", "closingstock", "inventory", "stock"]
_IN_STOCK, _SOLD_OUT = ["instock", "available", "availability"], ["soldout", "outofstock", "stockout", "oos"]


def read_stock(source: Any, products: list[str], periods: int, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """On hand [S], and what is due [periods, S] at the start of each coming period."""
    table = read_table(source, options.encoding)
    found = (re.fullmatch(r"(?:due|intransit)w?(\d+)", column_key(name)) for name in table.names)
    due, on_hand = {int(match[1]): column for column, match in enumerate(found) if match}, table.find(_ON_HAND)[:1]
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
    for period, own in zip(due, values.clip(0)[:, 1:].T):
        if period <= periods:
            arrivals[period - 1] = own
        elif own.any():
            notice(f"{table.source}: due_{period} comes after this order does, and so does not change it.")
    return values[:, 0].clip(0), arrivals


def with_sold_out(sales: Sales, source: Any, options: ReadOptions) -> Sales:
    """`source` has the sales' own layout, and is true or 1 where the shelf was not empty. A blank means in stock."""
    table = read_table(source, options.encoding)
    table = replace(table, vocabulary=[cell if as_flag(cell) is None else as_flag(cell) for cell in table.vocabulary])
    inverted, named = table.find(_SOLD_OUT), table.find([*_IN_STOCK, *_SOLD_OUT])
    changes = {"sales_column": table.names[named[0]] if named else None, "count_rows": None, "feature_columns": None}
    records = find_records(table, options.model_copy(update=changes))
    position = {name.casefold(): index for index, name in enumerate(sales.products)}
    position |= {name: index for index, name in enumerate(sales.products)}
    column = np.array([position.get(name, position.get(name.casefold(), -1)) for name in records.products])
    column = np.zeros(1, int) if len(column) == len(sales.products) == 1 else column
    period, flags = sales.periods.number(records.dates, sales.dates[0]), records.values
    period, column = np.broadcast_arrays(
        *((period[:, None], column) if records.product_of is None else (period, column[records.product_of]))
    )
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
