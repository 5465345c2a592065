"""Costs per product."""

import re
from typing import Any

import numpy as np

from gdro_dist.apps.inventory.sales.keyed import rows_of
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import column_key, read_table
from gdro_dist.tables.values import read_numbers

_NAMES = {
    "underage": r"underage|^cu$|shortage|stockout|lostsale",
    "overage": r"overage|^co$|holding|waste|leftover",
    "size": r"^(unit)?size",
    "lead_time": r"^lead",
    "pack_size": r"^(pack|case)(size|qty|quantity|pack)?$|multiple",
    "minimum_order": r"^moq$|^min(imum)?(order|qty|quantity)",
}
_MAY_BE_ZERO = ("lead_time", "minimum_order")


def read_costs(
    source: Any, products: list[str], defaults: dict[str, float | None], options: ReadOptions
) -> dict[str, np.ndarray]:
    """Each of the `defaults`' terms [S], from a table with a row per product; they fill what it leaves out."""
    table, columns = read_table(source, options.encoding), dict[str, int]()
    for name in defaults:
        found = [column for column, own in enumerate(table.names) if re.search(_NAMES[name], column_key(own))]
        found = [column for column in found if name in column_key(table.names[column])] or found
        if len(found) > 1:
            raise InputError(f"{table.source} has {len(found)} columns that could be the {name}. Keep one.")
        columns |= {name: found[0]} if found else {}
    if not columns:
        raise InputError(
            f"{table.source} needs the columns product, underage and overage, and may have size, lead_time, pack_size "
            f"and minimum_order."
        )
    keys, rows, others = rows_of(table, products, options)
    unused = [
        c
        for c in range(len(table.header))
        if c not in {*keys, *columns.values()} and table.share(c, looks_numeric) > 0.5
    ]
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
        own = np.where(rows < 0, np.nan, listed[rows])
        if default is None and np.isnan(own).any():
            product = products[int(np.isnan(own).argmax())]
            raise InputError(f"{table.source} has no {name} for '{product}'. Add it, or pass --{name} as the default.")
        costs[name] = np.where(np.isnan(own), np.nan if default is None else default, own)
    return costs
