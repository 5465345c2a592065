"""A sales history on a regular calendar, from any supported file or DataFrame."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.data.layouts import Records, find_records
from gdro_dist.data.options import ReadOptions
from gdro_dist.errors import InputError, notice
from gdro_dist.tables.dates import on_calendar
from gdro_dist.tables.formats import check_size
from gdro_dist.tables.table import is_total, read_table


@dataclass(frozen=True)
class Sales:
    products: list[str]  # sorted, so that the order of rows and columns in the file changes nothing
    values: np.ndarray  # [T, S], float32, finite and at least 0
    dates: np.ndarray  # [T + 1]; the last is the period to come
    frequency: str

    def select(self, columns: Any) -> "Sales":
        return replace(self, products=[self.products[column] for column in columns], values=self.values[:, columns])

    def first(self, periods: int) -> "Sales":
        return replace(self, values=self.values[:periods], dates=self.dates[: periods + 1])

    def calendar(self) -> np.ndarray:
        """[T, 2]: the weekday, and the place in the month or year, of the period after each row."""
        following = pd.DatetimeIndex(self.dates[1:])
        if self.frequency == "daily":
            return np.stack([following.day_of_week, (following.day - 1) / 31], 1).astype(np.float32)
        return np.stack([np.zeros(len(following)), (following.day_of_year - 1) / 366], 1).astype(np.float32)


def read_sales(source: Any, options: ReadOptions | None = None) -> Sales:
    options = options or ReadOptions()
    table = read_table(source, options.encoding, options.sheet)
    name, records = table.source, find_records(table, options)
    del table
    frequency, period, calendar = on_calendar(records.dates, name)
    products, column = _distinct_products(records, period, name)
    check_size(len(calendar) * len(products), f"{name}, laid out by date and product,")
    values = _grid(records, period, column, products, calendar, options, name)
    del records
    sales = _without_total(Sales(products, values, calendar, frequency), name)
    return _settled(sales, options, name)


def _distinct_products(records: Records, period: np.ndarray, source: str) -> tuple[list[str], np.ndarray]:
    """Sorted names, and each record's place among them. Spellings that differ only in case are one product,
    unless both were sold on one date.
    """
    names = list(records.products)
    if records.product_of is not None and len({name.casefold() for name in names}) < len(names):
        folded = pd.factorize(np.array([name.casefold() for name in names], dtype=object))[0]
        if not pd.Index(folded[records.product_of] * (period.max() + 1) + period).has_duplicates:
            counts = np.bincount(records.product_of)
            usual = {names[index].casefold(): names[index] for index in counts.argsort(kind="stable")}
            notice(f"{source}: product names that differ only in letter case were taken as one product.")
            names = [usual[name.casefold()] for name in names]
    products = sorted(set(names), key=lambda name: (name.casefold(), name))
    position = {name: index for index, name in enumerate(products)}
    return products, np.array([position[name] for name in names])


def _grid(
    records: Records,
    period: np.ndarray,
    column: np.ndarray,
    products: list[str],
    calendar: np.ndarray,
    options: ReadOptions,
    source: str,
) -> np.ndarray:
    """Sales [T, S], with NaN where the file has none."""
    grid = np.full((len(calendar) - 1, len(products)), np.nan, dtype=np.float32)
    if records.product_of is None and len(set(period)) == len(period) and len(products) == len(column):
        grid[np.ix_(period, column)] = records.values
        return grid
    if records.product_of is None:
        cells, lines = ((period[:, None] * len(products) + column).ravel(), np.repeat(records.lines, len(column)))
    else:
        cells, lines = period * len(products) + column[records.product_of], records.lines
    values = pd.Series(records.values.ravel(), index=cells)
    repeated = values.index.duplicated()
    if repeated.any():
        first = int(repeated.argmax())
        if options.duplicates == "error":
            day, product = divmod(int(cells[first]), len(products))
            raise InputError(
                f"{source}, row {lines[first]}: '{products[product]}' appears twice for {calendar[day]}. "
                "Remove one, or pass --duplicates sum or --duplicates last."
            )
        groups = values.groupby(level=0)
        values = groups.sum(min_count=1) if options.duplicates == "sum" else groups.last()
    grid.ravel()[values.index] = values.to_numpy()
    return grid


def _without_total(sales: Sales, source: str) -> Sales:
    """A 'product' is a total only if it is named like one and adds up like one."""
    for column, name in enumerate(sales.products):
        if is_total(name) and len(sales.products) > 1:
            own = np.nan_to_num(sales.values[:, column])
            if not own.any() or np.isclose(2 * own, np.nansum(sales.values, 1), rtol=1e-3).mean() > 0.9:
                notice(f"{source}: '{name}' is the sum of the other products, and was left out.")
                return sales.select([other for other in range(len(sales.products)) if other != column])
            notice(f"{source}: '{name}' does not equal the sum of the other products, so it was kept as a product.")
    return sales


def _settled(sales: Sales, options: ReadOptions, source: str) -> Sales:
    values = sales.values

    def describe(mask: np.ndarray, what: str) -> str:
        day, column = divmod(int(mask.argmax()), mask.shape[1])
        first = f"'{sales.products[column]}' on {sales.dates[day]}"
        return f"{source} has {np.count_nonzero(mask)} {what}, the first for {first}"

    if (negative := values < 0).any():
        if options.negative == "error":
            raise InputError(f"{describe(negative, 'negative sales')}. Correct them, or pass --negative zero.")
        notice(f"{describe(negative, 'negative sales')}. They count as 0; --negative error refuses them.")
        values[negative] = 0
    del negative
    if (missing := np.isnan(values)).any():
        found = describe(missing, "empty cells or missing dates")
        if options.missing == "error":
            raise InputError(f"{found}. Fill them in, or pass --missing zero or --missing interpolate.")
        if options.missing == "interpolate":
            values = pd.DataFrame(values).interpolate().to_numpy(np.float32, copy=True)
        else:
            notice(f"{found}. They count as 0 sales; --missing interpolate or --missing error changes that.")
        np.nan_to_num(values, copy=False)
    return replace(sales, values=values)
