"""Reading a sales history from any supported file or DataFrame."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.account import Account
from gdro_dist.apps.inventory.sales.calendars import find_calendar, onto_trading_days, weekday
from gdro_dist.apps.inventory.sales.gaps import described, with_gaps_settled
from gdro_dist.apps.inventory.sales.history import Sales, added_up
from gdro_dist.apps.inventory.sales.layouts import SaleRecords, find_records
from gdro_dist.apps.inventory.sales.lines import filtered, with_headings
from gdro_dist.apps.inventory.sales.questions import TRIED_ROWS, question
from gdro_dist.apps.inventory.sales.receipts import with_order_fields
from gdro_dist.apps.inventory.sales.statuses import only_sales
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.doubt import Doubt, Readings
from gdro_dist.tables.formats import check_size
from gdro_dist.tables.opening import read_table
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, is_total

_PARTIAL = 0.6  # of the least recent total


def read_sales(source: Any, options: ReadOptions | None = None, **settings: Any) -> Sales:
    """A sales history from a file or DataFrame: wide, long, or a till's lines.

    source: a path, or a DataFrame.
    options, settings: encoding, sheet, decimal, day_first, timezone, date_column, product_column, store_column,
        sales_column, product_columns, feature_columns, ignore_columns, count_rows, all_rows, missing, duplicates,
        negative, last_period, where (["COLUMN=VALUE", ...]), per ("week" or "month").

    Raises `InputError` for a file that can be read in several ways. Its `readings` are the settings for each.

    >>> print(gd.read_sales(till))
    Columns: Date: date; Receipt: line id; Item: product; (each row): one unit
    Products: 2 (Bun, Tart)
    Periods: 28, daily, 2024-03-04 to 2024-03-31
    Total units: 84
    Best sellers: Bun 56, Tart 28
    Next period: 2024-04-01
    """
    options = options or ReadOptions.parse(settings)

    @functools.cache
    def opened(sheet: str | None) -> Table:
        return with_order_fields(with_headings(read_table(source, options.encoding, sheet)))

    def tried(other: ReadOptions) -> Sales:
        whole = opened(other.sheet)
        return _read(whole.keep(np.arange(len(whole.codes)) < TRIED_ROWS), other, is_asking=True)

    table = None
    try:
        table = opened(options.sheet)
        return _read(table, options)
    except Doubt as doubt:
        raise question(doubt, source, table, tried, options) from None


def _read(table: Table, options: ReadOptions, is_asking: bool = False) -> Sales:
    table = filtered(replace(table, dropped=list(table.dropped)), options.where or [])
    table, by_value = only_sales(table, options)
    name, records = table.source, find_records(table, options, is_asking)
    account = Account.of(table, records.sold, float(np.nansum(records.values, dtype=float)), by_value)
    sales, adds_up = _laid_out(records, options, name), records.adds_up
    del records
    account = account.after("in repeated rows, or on days outside the calendar", sales.values)
    steps = {
        "in a column of totals": lambda sales: _without_total(sales, name),
        "for negative sales": lambda sales: _without_negatives(sales, options, name),
        "for empty cells": lambda sales: with_gaps_settled(sales, options, name, adds_up),
        "in the last period": lambda sales: _without_partial_period(sales, options, name),
        "in incomplete weeks or months": lambda sales: added_up(sales, options.per),
    }
    for why, step in steps.items():
        sales = step(sales)
        account = account.after(why, np.where(sales.unknown(), 0, sales.values) if sales.hides_gaps else sales.values)
    return replace(sales, account=account)


def _laid_out(records: SaleRecords, options: ReadOptions, source: str) -> Sales:
    """On its calendar, with NaN where the file has nothing. Blank rows at either end are not history."""
    recorded = ~np.isnan(records.values).reshape(len(records.dates), -1).all(1)
    if not recorded.any():
        raise InputError(f"{source} has no sales figures. Check the file, or name the column with --sales-column.")
    if records.adds_up:
        sold = np.asarray((records.values > 0).reshape(len(records.dates), -1).any(1))
        records = replace(records, dates=onto_trading_days(records.dates, sold, source))
    series = None if records.product_of is None else records.product_of[recorded]
    periods, first = find_calendar(records.dates[recorded], series, source)
    period = periods.number(records.dates, first)
    count = int(period[recorded].max()) + 1
    usable = (period >= 0) & (np.isin(weekday(records.dates), periods.weekdays) | (periods.step != 1))
    if (blank := len(np.unique(period[usable & (period >= count)]))) and not records.features:
        notice(f"{source}: the last {blank} date(s) have no figures, and were taken to be still to come.")
    products, column = _distinct_products(records, period, source)
    check_size(count * len(products), f"{source}, laid out by date and product,")
    dates = periods.periods(first, count + 1)
    grid = _grid(records, np.where(usable & (period < count), period, -1), column, products, dates, options, source)
    features = {}
    for name, values in records.features.items():
        features[name] = np.full((int(period[usable].max()) + 1, len(products)), np.nan, np.float32)
        series = column if records.product_of is None else column[records.product_of[usable]]
        place = period[usable, None] if records.product_of is None else period[usable], series
        features[name][place] = values[usable]
    return Sales(products, grid, dates, periods, records.roles, features=features, names=records.names)


def _distinct_products(records: SaleRecords, period: np.ndarray, source: str) -> tuple[list[str], np.ndarray]:
    """Sorted names, and each record's place among them. Spellings that differ only in case are one product,
    unless both have a row for one date in a file that has one row for each.
    """
    names = list(records.products)
    if records.product_of is not None and len({name.casefold() for name in names}) < len(names):
        folded = pd.factorize(np.array([name.casefold() for name in names], dtype=object))[0]
        if records.adds_up or not pd.Index(folded[records.product_of] * (period.max() + 1) + period).has_duplicates:
            counts = np.bincount(records.product_of)
            usual = {names[index].casefold(): names[index] for index in counts.argsort(kind="stable")}
            notice(f"{source}: product names that differ only in letter case were taken as one product.")
            names = [usual[name.casefold()] for name in names]
    products = sorted(set(names), key=lambda name: (name.casefold(), name))
    position = {name: index for index, name in enumerate(products)}
    return products, np.array([position[name] for name in names])


def _grid(
    records: SaleRecords,
    period: np.ndarray,
    column: np.ndarray,
    products: list[str],
    dates: np.ndarray,
    options: ReadOptions,
    source: str,
) -> np.ndarray:
    """Sales [T, S], with NaN where the file has none. Records of period −1 are left out."""
    grid, kept = np.full((len(dates) - 1, len(products)), np.nan, dtype=np.float32), period >= 0
    period, amounts = period[kept], records.values if kept.all() else records.values[kept]
    if records.product_of is None and len(set(period)) == len(period) and len(products) == len(column):
        grid[np.ix_(period, column)] = amounts
        return grid
    if records.product_of is None:
        cells, lines = (period[:, None] * len(products) + column).ravel(), np.repeat(records.lines[kept], len(column))
    else:
        cells, lines = period * len(products) + column[records.product_of[kept]], records.lines[kept]
    values = pd.Series(amounts.ravel(), index=cells, dtype=float)
    if (repeated := values.index.duplicated()).any():
        first = int(repeated.argmax())
        day, product = divmod(int(cells[first]), len(products))
        twice = f"{source}, row {lines[first]}: '{products[product]}' appears twice for {dates[day]}"
        missed = records.missed_key
        if options.duplicates == "error" and not records.adds_up:
            readings: Readings = {}
            if missed is not None and options.store_column is None:
                readings[f"each '{missed}' gets its own order"] = {"store_column": missed}
            readings["each row is a sale"] = {"duplicates": "sum"}
            readings["a later row corrects an earlier one"] = {"duplicates": "last"}
            raise Doubt.about(f"{twice}." if missed is None else f"{twice}, and they differ in '{missed}'.", readings)
        groups = values.groupby(level=0)
        values = groups.last() if options.duplicates == "last" else groups.sum(min_count=1)
    grid.ravel()[values.index] = values.to_numpy()
    return grid


def _without_total(sales: Sales, source: str) -> Sales:
    """A 'product' is a total only if it is named like one and adds up like one."""
    for column, name in enumerate(sales.products):
        if is_total(name) and len(sales.products) > 1:
            series = np.nan_to_num(sales.values[:, column])
            if not series.any() or np.isclose(2 * series, np.nansum(sales.values, 1), rtol=1e-3).mean() > 0.9:
                notice(f"{source}: '{name}' is the sum of the other products, and was left out.")
                return sales.select([other for other in range(len(sales.products)) if other != column])
            notice(f"{source}: '{name}' does not equal the sum of the other products, so it was kept as a product.")
    return sales


def _without_negatives(sales: Sales, options: ReadOptions, source: str) -> Sales:
    if (negative := sales.values < 0).any():
        found = described(sales, negative, "negative sales", source)
        if options.negative == "error":
            raise InputError(f"{found}. Correct them, or pass --negative zero.")
        notice(f"{found}. They count as 0; --negative error refuses them.")
        sales.values[negative] = 0
    return sales


def _without_partial_period(sales: Sales, options: ReadOptions, source: str) -> Sales:
    """An export that is made in mid-week ends on a week that is far too low. A low day may just be a holiday."""
    totals, is_daily = sales.values.sum(1, dtype=float), sales.periods.step == 1
    week = len(sales.periods.weekdays) if is_daily else 1
    before = totals[:-1][::-1][week - 1 :: week][:13]
    is_lowest = len(before) >= 4 and totals[-1] < _PARTIAL * before.min()
    looks_partial = is_lowest and totals[-1] < np.median(before) - 3 * before.std()
    drops = options.last_period == "drop" or (looks_partial and not is_daily and options.last_period is None)
    if looks_partial and options.last_period != "drop":
        done = "left out; --last-period keep keeps it" if drops else "kept; --last-period drop leaves it out"
        notice(
            f"{source}: the last period, {sales.dates[-2]}, looks incomplete, with {totals[-1]:,.0f} units against "
            f"a usual {np.median(before):,.0f}. It was {done}."
        )
    return sales.first(len(totals) - 1) if drops else sales
