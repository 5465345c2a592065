"""Prices, promotions and holidays: what is known of a period before it comes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.calendars import weekday
from gdro_dist.apps.inventory.sales.date_columns import dated
from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.apps.inventory.sales.side_tables import KEYS, match_series
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.opening import read_table
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.values import read_feature

MAX_FEATURES = 32
_LABELS = (*KEYS, Meaning.LINE_ID, Meaning.ATTRIBUTE, Meaning.QUANTITY, Meaning.AMOUNT)


def with_features(sales: Sales, source: Any, options: ReadOptions, ahead: int) -> Sales:
    """`source` has dates, any of the sales' key columns and a column per feature; or a column per product."""
    table = read_table(source, options.encoding)
    named = options.date_column if options.date_column in table.names else None
    table, date_columns, dates = dated(table, options.model_copy(update={"date_column": named}))
    total, period = len(sales.values) + ahead, sales.periods.number(dates, sales.dates[0])
    if sales.periods.step > 1:  # a day belongs to the period that it falls in
        is_daily = np.diff(np.unique(dates)).astype(int).min(initial=7) < 5
        period = (dates - sales.dates[0]).astype(int) // sales.periods.step if is_daily else period
    kept = (period < total) & (np.isin(weekday(dates), sales.periods.weekdays) | (sales.periods.step != 1))
    others = [column for column in table.columns if column not in date_columns]
    by_product = [column for column in others if table.names[column] in sales.products]
    matched = None if by_product else match_series(table, sales.products, options, tuple(date_columns))
    label_of, series = (np.zeros(len(dates), int), np.zeros(1, int)) if matched is None else matched[2:]
    if matched is None and not by_product and pd.Index(dates).duplicated().mean() > 0.3:
        raise InputError(
            f"{table.source} repeats its dates but names none of the products, such as '{sales.products[0]}'."
        )

    def laid_out(column: int) -> np.ndarray:
        values = pd.Series(read_feature(table, column, options.decimal)[kept])
        grid = values.groupby([period[kept], label_of[kept]]).mean().unstack()
        is_level = hint(table.names[column]).meaning is Meaning.PRICE or bool(by_product) and values.nunique() > 2
        grid = grid.reindex(range(min(grid.index.min(), 0), total))
        # A price holds until it changes. A list of holidays or promotions says nothing of the other days.
        is_list = values.dropna().ne(0).all() and not is_level
        grid = grid.ffill() if is_level else grid.fillna(0) if is_list else grid
        return grid.loc[0:].reindex(columns=series).to_numpy(np.float32)

    features = dict(sales.features)
    if by_product:
        features["feature"] = np.zeros((total, len(sales.products)), np.float32)
        for column in by_product:
            features["feature"][:, sales.products.index(table.names[column])] = laid_out(column)[:, 0]
    for column in (column for column in others if column not in by_product and column not in (matched or [[]])[0]):
        meaning = hint(table.names[column]).meaning
        is_text = not table.has_numbers(column)
        if table.names[column] and not (meaning in _LABELS and (is_text or hint(table.names[column]).is_plain)):
            features[table.names[column]] = laid_out(column)
    if not by_product and features.keys() == sales.features.keys():  # just dates, such as holidays
        features["listed"] = np.isin(np.arange(total), period[kept]).astype(np.float32)[:, None]
    return replace(sales, features=features)


def usable_features(sales: Sales, ahead: int, required: set[str]) -> Sales:
    """Those that are known for the `ahead` periods to come, with any gaps filled from earlier periods."""
    total, features = len(sales.values) + ahead, {}
    for name, values in sales.features.items():
        if len(values) < total or np.isnan(values[total - ahead : total]).all(1).any():
            advice = f"Add rows up to {sales.periods.periods(sales.dates[-1], ahead)[-1]}, with the sales left blank."
            if name in required:
                raise InputError(f"The feature '{name}' is not given for the period being ordered. {advice}")
            notice(f"'{name}' is not given for the period being ordered, so it was not used. {advice}")
            continue
        grid = pd.DataFrame(values[:total])
        is_flag = np.isin(values[~np.isnan(values)], (0, 1)).all()
        features[name] = (grid.fillna(0) if is_flag else grid.ffill().bfill().fillna(0)).to_numpy(np.float32)
    if len(features) > MAX_FEATURES:
        raise InputError(f"There are {len(features)} features, and the limit is {MAX_FEATURES}. Leave some out.")
    return replace(sales, features=dict(sorted(features.items())))
