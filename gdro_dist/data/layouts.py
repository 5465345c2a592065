"""Finding products, dates and sales in a table: wide either way round, long, or Kaggle's M5."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gdro_dist.data.options import ReadOptions
from gdro_dist.errors import InputError, notice
from gdro_dist.tables.dates import excel_serial, looks_like_date, read_dates
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.table import Table, column_key
from gdro_dist.tables.values import read_numbers

PRODUCT_NAMES = [
    "uniqueid",
    "productid",
    "productcode",
    "sku",
    "itemid",
    "itemcode",
    "itemnumber",
    "itemnbr",
    "stockcode",
    "product",
    "item",
    "article",
    "artikel",
    "produkt",
    "produit",
    "producto",
    "material",
    "seriesid",
    "series",
    "productname",
    "itemname",
    "variable",
    "code",
    "name",
    "id",
]
_PLACE_NAMES = ["storeid", "storenbr", "store", "location", "locationid", "shop", "branch", "site", "warehouse"]
_DATE_NAMES = [
    "ds",
    "date",
    "datum",
    "fecha",
    "salesdate",
    "orderdate",
    "timestamp",
    "datetime",
    "day",
    "week",
    "month",
    "period",
    "time",
]
SALES_NAMES = [
    "y",
    "demand",
    "quantity",
    "qty",
    "units",
    "unitssold",
    "unitsales",
    "sold",
    "sales",
    "menge",
    "absatz",
    "value",
    "target",
    "amount",
]
_CALENDAR_NAMES = {*_DATE_NAMES, "year", "weekday", "dayofweek"}
M5_DAY_ZERO = np.datetime64("2011-01-28")


@dataclass(frozen=True)
class Records:
    """Sales as found. Wide: values [dates, products]. Long: values [rows], with each row's product."""

    products: list[str]
    dates: np.ndarray
    values: np.ndarray
    lines: np.ndarray  # where each date was read
    product_of: np.ndarray | None = None


def find_records(table: Table, options: ReadOptions) -> Records:
    days = {column: re.fullmatch(r"[dD]_(\d+)", name) for column, name in enumerate(table.names)}
    numbered = {column: M5_DAY_ZERO + int(match[1]) for column, match in days.items() if match}
    if len(numbered) >= 3:
        return _products_down(table, list(numbered), np.array(list(numbered.values())), options)
    dated = [column for column, cell in enumerate(table.header) if looks_like_date(cell)]
    if len(dated) >= 3 and not table.find(_DATE_NAMES):
        cells, place = [table.header[column] for column in dated], f"{table.source}, row {table.header_line}"
        return _products_down(table, dated, read_dates(cells, lambda _: place, options.day_first), options)
    if dated and not table.find(_DATE_NAMES):
        raise InputError(f"{table.source} has no header: row {table.header_line} is data. Add a row of column names.")
    return _dates_down(table, options)


def _product_columns(table: Table, options: ReadOptions, taken: list[int]) -> list[int]:
    named = [column for column in table.find(PRODUCT_NAMES, options.product_column) if column not in taken]
    return named[:1] + [column for column in table.find(_PLACE_NAMES)[:1] if column not in named]


def _products_down(table: Table, columns: list[int], dates: np.ndarray, options: ReadOptions) -> Records:
    dated = set(columns)
    others = [column for column in range(len(table.header)) if column not in dated]
    if not others:
        raise InputError(f"{table.source} has dates across the top but no column of product names. Add one.")
    identifier = table.find(["id"]) if options.product_column is None else []
    is_m5 = identifier and not table.share(identifier[0], looks_numeric) > 0.5
    keys = identifier if is_m5 else _product_columns(table, options, columns) or others[:1]
    has_sales = np.concatenate([part[:, columns].any(1) for part in np.array_split(table.codes, 32)])
    table = table.without_footers(has_sales & (table.codes[:, keys[0]] != 0), keys[0])
    names, row_of = _product_labels(table, keys)
    values = read_numbers(table, columns, options.decimal, np.float32).T
    return Records([names[index] for index in row_of], dates, values, np.full(len(dates), table.header_line))


def _product_labels(table: Table, keys: list[int]) -> tuple[list[str], np.ndarray]:
    unnamed = np.flatnonzero(table.codes[:, keys[0]] == 0)
    if len(unnamed):
        raise InputError(f"{table.place(unnamed[0], keys[0])}: the product is missing. Fill it in or remove the row.")
    return table.labels(keys)


def _is_date_or_serial(cell: Any) -> bool:
    return looks_like_date(cell) or excel_serial(cell) is not None


def _date_column(table: Table, options: ReadOptions) -> int:
    named = table.find(_DATE_NAMES, options.date_column)
    if options.date_column is not None:
        return named[0]
    for column in [*named, *range(len(table.header))]:
        if table.share(column, _is_date_or_serial if column in named else looks_like_date) > 0.6:
            return column
    raise InputError(
        f"{table.source} has no column of dates among {', '.join(table.names[:8])}. Write dates like 2024-01-31, "
        "or name the column with --date-column."
    )


def _dates_down(table: Table, options: ReadOptions) -> Records:
    date = _date_column(table, options)
    table = table.without_footers(table.where(date, _is_date_or_serial), date)
    codes, first, inverse = np.unique(table.codes[:, date], return_index=True, return_inverse=True)
    cells = [table.vocabulary[code] for code in codes]
    dates = read_dates(cells, lambda index: table.place(first[index], date), options.day_first)[inverse]
    others = [column for column in range(len(table.header)) if column != date and not _is_row_number(table, column)]
    others = [column for column in others if column_key(table.names[column]) not in _CALENDAR_NAMES]
    dates_repeat = len(codes) < 0.75 * len(dates)
    texts = [column for column in others if table.share(column, looks_numeric) < (0.9 if dates_repeat else 0.3)]
    keys = _product_columns(table, options, [date])
    keys = [column for column in keys if column in others] or (texts if dates_repeat else [])
    columns = [column for column in others if column not in keys + texts]
    named = table.find(SALES_NAMES, options.sales_column)
    if keys and named and (len(columns) > 1 or options.sales_column) or options.sales_column:
        columns = named[:1]
    elif keys and len(columns) > 1:
        raise InputError(
            f"{table.source} has a row per product and date, but several columns could be the sales: "
            f"{', '.join(table.names[column] for column in columns[:8])}. Choose one with --sales-column."
        )
    if not columns:
        raise InputError(f"{table.source} has no column of sales figures beside its dates.")
    ignored = [name or "(unnamed)" for column, name in enumerate(table.names) if column not in {date, *keys, *columns}]
    if ignored:
        notice(f"{table.source}: these columns were not used: {', '.join(ignored[:10])}.")
    values = read_numbers(table, columns, options.decimal, np.float32)
    if keys:
        products, product_of = _product_labels(table, keys)
        return Records(products, dates, values[:, 0], table.lines, product_of)
    for column in columns:
        if not table.names[column]:
            row = int(np.argmax(table.codes[:, column] != 0))
            raise InputError(
                f"{table.source}, row {table.lines[row]}: column {column + 1} has a value but no name. "
                "Name or remove it."
            )
    return Records([table.names[column] for column in columns], dates, values, table.lines)


def _is_row_number(table: Table, column: int) -> bool:
    if column_key(table.names[column]) not in ("", "unnamed0", "index", "id", "row", "no"):
        return False
    codes = table.codes[:, column]
    return len(np.unique(codes)) == len(codes) and table.share(column, looks_numeric) == 1
