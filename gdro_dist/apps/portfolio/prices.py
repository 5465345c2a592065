"""Prices of assets: a column of dates, and a column per asset or a row per date and asset."""

from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.columns import dated_rows, dates_in
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.values import read_numbers

_ASSETS, _PRICES = ["ticker", "symbol", "asset", "name"], ["adjclose", "adjustedclose", "close", "price"]
_LONGEST_GAP = 5  # rows, such as one exchange's holidays


def read_prices(source: Any, options: ReadOptions, must_be_positive: bool = True) -> tuple[list[str], np.ndarray]:
    """The assets, and their prices [T, D] in time order from the first day on which all have one."""
    table, dated = dated_rows(source, options, "dates")
    dates = dates_in(table, dated[0], options.day_first)
    asset, price = table.find(_ASSETS, options.product_column)[:1], table.find(_PRICES, options.sales_column)[:1]
    numeric = price or [c for c in table.columns if c != dated[0] and table.names[c] and table.has_numbers(c)]
    frame = pd.DataFrame(read_numbers(table, numeric, options.decimal), dates)
    frame.columns = [table.names[column] for column in numeric]
    if asset and price:
        labels, label_of = table.labels(asset)
        frame = frame.set_index(np.array(labels)[label_of], append=True)
    if frame.index.has_duplicates:
        raise InputError(f"{table.source} has {frame.index[frame.index.duplicated()][0]} twice. Keep one row.")
    frame = (frame.iloc[:, 0].unstack() if asset and price else frame).sort_index().dropna(how="all")
    if frame.shape[1] < 2 or (must_be_positive and (frame <= 0).any(axis=None)):
        raise InputError(f"{table.source} must hold prices above 0, not returns, for at least two assets.")
    filled = frame.ffill(limit=_LONGEST_GAP).loc[frame.ffill().dropna().index]
    if filled.isna().any(axis=None):  # a price that stood still would look free of risk
        name = filled.columns[filled.isna().any()][0]
        day = filled[name].isna().idxmax()
        raise InputError(
            f"{table.source} has no price of {name} for over {_LONGEST_GAP} rows, by {day:%F}. "
            "Fill the gap, leave that asset out, or end the file before it."
        )
    if frame.isna().any(axis=None):
        notice(
            f"{table.source}: {len(frame) - len(filled)} early rows lack an asset and were left out. "
            "Any later gap keeps the price before it."
        )
    return list(frame.columns), filled.to_numpy()
