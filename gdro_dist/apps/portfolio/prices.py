"""Prices of assets: a column of dates, and a column per asset or a row per date and asset."""

from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.dates import looks_like_date, read_dates
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import read_table
from gdro_dist.tables.values import read_numbers

_ASSETS, _PRICES = ["ticker", "symbol", "asset", "name"], ["adjclose", "adjustedclose", "close", "price"]


def read_prices(source: Any, options: ReadOptions) -> tuple[list[str], np.ndarray]:
    """The assets, and their prices [T, D] in time order from the first day on which all have one."""
    table = read_table(source, options.encoding, options.sheet)
    columns = range(len(table.header))
    dated = table.find([], options.date_column) or [c for c in columns if table.share(c, looks_like_date) > 0.6]
    if not dated:
        raise InputError(f"{table.source} has no column of dates. Add one, or name it with data.read.date_column.")
    table = table.without_footers(table.where(dated[0], looks_like_date), dated[0])
    dates = read_dates(table.cells(dated[0]), lambda row: table.place(row, dated[0]), options.day_first)
    asset, price = table.find(_ASSETS, options.product_column)[:1], table.find(_PRICES, options.sales_column)[:1]
    numeric = price or [c for c in columns if c != dated[0] and table.names[c] and table.share(c, looks_numeric) > 0.5]
    frame = pd.DataFrame(read_numbers(table, numeric, options.decimal), dates)
    frame.columns = [table.names[column] for column in numeric]
    if asset and price:
        labels, label_of = table.labels(asset)
        frame = frame.set_index(np.array(labels)[label_of], append=True)
    if frame.index.has_duplicates:
        raise InputError(f"{table.source} has {frame.index[frame.index.duplicated()][0]} twice. Keep one row.")
    frame = (frame.iloc[:, 0].unstack() if asset and price else frame).sort_index().dropna(how="all")
    if frame.shape[1] < 2 or (frame <= 0).any(axis=None):
        raise InputError(f"{table.source} must hold prices above 0, not returns, for at least two assets.")
    filled = frame.ffill().dropna()
    if frame.isna().any(axis=None):
        notice(
            f"{table.source}: {len(frame) - len(filled)} early rows lack an asset and were left out. "
            "Any later gap keeps the price before it."
        )
    return list(frame.columns), filled.to_numpy()
