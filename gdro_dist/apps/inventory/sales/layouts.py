"""Sales as a table has them: wide either way round, long, a till's lines, or Kaggle's M5."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales import roles
from gdro_dist.apps.inventory.sales.calendars import Calendar
from gdro_dist.apps.inventory.sales.columns import Columns, Role
from gdro_dist.apps.inventory.sales.date_columns import dated
from gdro_dist.apps.inventory.sales.lines import HEADING, MOST_LEFT_OUT, filtered_columns, left_out
from gdro_dist.apps.inventory.sales.wide import take_wide
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.dates import looks_like_date, read_dates
from gdro_dist.tables.doubt import Readings
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, as_text, is_total
from gdro_dist.tables.values import read_feature, read_numbers

_UNDATED = np.datetime64("2001-01-01")
M5_DAY_ZERO = np.datetime64("2011-01-28")


@dataclass(frozen=True)
class SaleRecords:
    """Sales as found. Wide: values [dates, products]. Long: values [rows], with each row's product."""

    products: list[str]
    dates: np.ndarray
    values: np.ndarray
    lines: np.ndarray  # where each date was read
    roles: dict[str, str]  # of each column, by name
    sold: list[int]  # the columns of quantities; none if each row is one unit
    missed_key: str | None  # an unused column that tells repeated rows apart
    adds_up: bool = False  # rows are a till's lines, so several for one product and date are expected
    features: dict[str, np.ndarray] = field(default_factory=dict)  # each shaped like `values`
    product_of: np.ndarray | None = None
    names: dict[str, str] = field(default_factory=dict)  # of products that are known by a code


def find_records(table: Table, options: ReadOptions, is_asking: bool = False) -> SaleRecords:
    days = {column: re.fullmatch(r"[dD]_(\d+)", name) for column, name in enumerate(table.names)}
    numbered = {column: M5_DAY_ZERO + int(match[1]) for column, match in days.items() if match}
    if len(numbered) >= 3:
        return _products_down(table, list(numbered), np.array(list(numbered.values())), options, table.called("id"))
    if counted := _numbered_periods(table):
        return _products_down(table, list(counted), np.array(list(counted.values())), options)
    across = [column for column, cell in enumerate(table.header) if looks_like_date(cell)]
    named = [c for c, name in enumerate(table.names) if hint(name).is_plain and hint(name).meaning is Meaning.DATE]
    if len(across) >= 3 and not any(table.has_dates(column) for column in named):
        for column in sorted(set(range(across[0], across[-1])) - set(across)):
            name = table.names[column]
            if table.has_numbers(column) and not re.search(r"(?i)total|sum|ytd|q[1-4]|^(fy ?)?\d{4}$", name):
                notice(f"{table.source}: '{name}' stands among the dates but is not one, and was left out.")
        cells, place = [table.header[column] for column in across], f"{table.source}, row {table.header_line}"
        dates = read_dates(cells, lambda _: place, options.day_first, options.timezone)
        return _products_down(table, across, dates, options)
    if across and not named:
        raise InputError(f"{table.source} has no header: row {table.header_line} is data. Add a row of column names.")
    table, date_columns, dates = dated(table, options)
    columns = Columns(table, options, date_columns, np.unique(dates, return_inverse=True)[1])
    _check_measures(columns)
    if options.product_columns:
        return _wide(columns, dates)
    roles.take_store(columns)
    roles.take_product(columns)
    has_no_numbers = not any(map(columns.is_numeric, columns.free())) and not columns.named(Role.QUANTITY)
    is_long = columns.keys() or options.count_rows or (columns.repeats([]) and has_no_numbers)
    if is_long:
        roles.check_what_is_added_up(columns, is_asking)
    return (_long if is_long else _wide)(columns, dates)


def _numbered_periods(table: Table) -> dict[int, np.datetime64]:
    """Columns such as W0, W1, ... or Month 1, Month 2, ..., with dates that stand in for the missing ones."""
    for pattern, periods in (("w|wk|week|kw", Calendar(7)), ("m|month", Calendar(0)), ("day", Calendar(1))):
        matches = {c: re.fullmatch(rf"(?i)(?:{pattern})[ _.]?(\d+)", name) for c, name in enumerate(table.names)}
        numbers = {column: int(match[1]) for column, match in matches.items() if match}
        is_dated = any(table.has_dates(column) for column in matches.keys() - numbers.keys())
        if len(numbers) >= 8 and (np.diff(list(numbers.values())) == 1).all() and not is_dated:
            notice(f"{table.source}: its periods have numbers and no dates, so they were dated from {_UNDATED} on.")
            return dict(zip(numbers, periods.periods(_UNDATED, len(numbers))))
    return {}


def _names(columns: Columns, products: list[str], product_of: np.ndarray) -> dict[str, str]:
    """What each product is called, where another column says so."""
    for column in columns.named(Role.UNUSED) if columns.named(Role.PRODUCT) else ():
        key, is_name = columns.named(Role.PRODUCT)[0], columns.meaning(column) in (Meaning.PRODUCT, Meaning.LABEL)
        count, named = len(columns.distinct(key)), len(columns.distinct(column))
        fits = named >= 0.5 * count and columns.groups([key, column]) <= 1.3 * count
        if is_name and not columns.is_numeric(column) and fits:
            rows = pd.Series(columns.table.codes[:, column], product_of)
            latest = rows[rows > 0].groupby(level=0).last()
            return {products[index]: as_text(columns.table.vocabulary[code]) for index, code in latest.items()}
    return {}


def _check_measures(columns: Columns) -> None:
    """A column may say what each row measures, such as Units and Revenue."""
    filtered = filtered_columns(columns.table, columns.options.where or [])
    few = [c for c in columns.free()[:20] if c not in filtered and 1 < len(columns.distinct(c)) < 12]
    for column in [column for column in few if not columns.is_numeric(column)]:
        name, labels = columns.names[column], sorted(columns.table.texts(column))
        if all(hint(label).is_plain for label in labels) and not columns.options.all_rows:
            sold = [label for label in labels if hint(label).meaning in roles.SOLD]
            readings: Readings = {
                f"the '{own}' rows are the units": columns.options.also_where(f"{name}={own}") for own in sold
            }
            if readings:
                readings["all rows are sales"] = {"all_rows": True}
                raise roles.doubt(columns, f"'{name}' may say what each row measures.", readings)


def _role_names(columns: Columns, among: Iterable[int]) -> dict[str, str]:
    return {columns.names[column] or f"(column {column + 1})": str(columns.roles[column]) for column in sorted(among)}


def series_labels(table: Table, keys: list[int]) -> tuple[list[str], np.ndarray]:
    """The names of the series, and each row's. A row with no store is a series of its own."""
    unnamed = np.flatnonzero(table.codes[:, keys[0]] == 0)
    if len(unnamed):
        raise InputError(f"{table.place(unnamed[0], keys[0])}: the product is missing. Fill it in or remove the row.")
    for key in keys[1:]:
        stores = table.codes[:, key]
        written = stores[stores != 0]
        if stores[0] and 1 < len(set(written)) == len(written) <= len(stores) / 2:  # as in a pivot table
            notice(f"{table.source}: each '{table.names[key]}' is written once, and heads the rows below it.")
            codes = table.codes.copy()
            codes[:, key] = stores[np.maximum.accumulate(np.where(stores != 0, np.arange(len(stores)), 0))]
            table = replace(table, codes=codes)
    labels, label_of = table.labels(keys)
    return [label.removesuffix("/") if keys[1:] else label for label in labels], label_of


def _missed_key(columns: Columns) -> str | None:
    """An unused column by which the rows that repeat a product and date differ."""
    keys = columns.keys()
    if not columns.repeats(keys):
        return None
    before, total = columns.groups(keys, dated=True), len(columns.days)
    unused = [
        column
        for column in columns.named(Role.UNUSED)
        if columns.could_be_key(column) and column not in columns.ignored
    ]
    explained = {column: columns.groups([*keys, column], dated=True) - before for column in unused}
    return next((columns.names[column] for column, count in explained.items() if count >= 0.9 * (total - before)), None)


def _has_times(columns: Columns) -> bool:
    stamps = [column for column in columns.named(Role.DATE) if ":" in str(columns.table.cells(column)[0])]
    return columns.groups(stamps, dated=True) > 1.5 * (columns.days.max() + 1)


def _long(columns: Columns, dates: np.ndarray) -> SaleRecords:
    table, options, keys = columns.table, columns.options, columns.keys()
    if keys and 0 < (unnamed := table.codes[:, keys[0]] == 0).sum() <= max(1, MOST_LEFT_OUT * len(dates)):
        table = left_out(table, unnamed, f"name no product in '{table.names[keys[0]]}'")
        dates, taken = dates[~unnamed], columns.roles
        columns = Columns(table, options, (), np.unique(dates, return_inverse=True)[1])
        columns.roles = taken
    roles.take_quantity(columns)
    roles.take_the_rest(columns)
    sold = columns.named(Role.QUANTITY)
    values = read_numbers(table, sold, options.decimal, np.float32)[:, 0] if sold else np.ones(len(dates), np.float32)
    products, product_of = series_labels(table, keys) if keys else (["all"], np.zeros(len(dates), int))
    missed = _missed_key(columns)
    by_payment = missed is not None and hint(missed).meaning is Meaning.ATTRIBUTE
    ids = (set(hint(columns.names[column]).words) for column in columns.named(Role.LINE_ID))
    has_receipts = any(words - {"row", "index", "unnamed", "id"} for words in ids)
    adds_up = not sold or has_receipts or HEADING in table.names or by_payment or _has_times(columns)
    features = {columns.names[c]: read_feature(table, c, options.decimal) for c in columns.named(Role.FEATURE)}
    described = _role_names(columns, columns.roles) | ({} if sold else {"(each row)": "one unit"})
    missed = None if by_payment else missed
    records = SaleRecords(products, dates, values, table.lines, described, sold, missed, adds_up)
    return replace(records, product_of=product_of, features=features, names=_names(columns, products, product_of))


def _wide(columns: Columns, dates: np.ndarray) -> SaleRecords:
    table, decimal = columns.table, columns.options.decimal
    adds_up = columns.repeats([]) and (_has_times(columns) or any(columns.free(Meaning.LINE_ID)))
    for column in columns.free(Meaning.LINE_ID) if adds_up else ():
        columns.roles[column] = Role.LINE_ID
    products, described = take_wide(columns)
    if not products:  # it has only sums of money, so each row is one unit
        return _long(columns, dates)
    for column in (column for column in products if not table.names[column]):
        row = table.lines[int(np.argmax(table.codes[:, column] != 0))]
        raise InputError(f"{table.source}, row {row}: column {column + 1} has a value but no name. Name or remove it.")
    values, names = read_numbers(table, list(products), decimal, np.float32), list(products.values())
    features: dict[str, np.ndarray] = {}
    for column, (name, product) in described.items():
        its_column = slice(None) if product is None else slice(names.index(product), names.index(product) + 1)
        features.setdefault(name, np.zeros_like(values))[:, its_column] = read_feature(table, column, decimal)[:, None]
    named, missed = _role_names(columns, columns.roles), _missed_key(columns)
    return SaleRecords(names, dates, values, table.lines, named, list(products), missed, adds_up, features)


def _products_down(
    table: Table, across: list[int], dates: np.ndarray, options: ReadOptions, ids: Sequence[int] = ()
) -> SaleRecords:
    """`ids` is M5's column, which names the store too."""
    others = sorted(set(table.columns) - set(across))
    if not others:
        raise InputError(f"{table.source} has dates across the top but no column of product names. Add one.")
    has_sales = np.concatenate([part[:, across].any(1) for part in np.array_split(table.codes, 32)])
    # A named row without figures is a product that sold nothing, unless it reads like a note.
    is_name = table.where(others[0], lambda cell: not re.search(r"^[#*]|:|(\S+\s+){5}", str(cell)))
    follows = np.diff(table.lines, prepend=table.header_line) == 1
    is_row = (has_sales | (is_name & follows)) & table.codes[:, others].any(1)
    is_sum = table.where(others[0], lambda cell: is_total(cell) and len(str(cell).split()) <= 2)
    is_last = np.arange(len(is_row)) >= np.flatnonzero(has_sales).max(initial=0)
    table = table.without_footers(is_row & ~(is_sum & is_last), others[0])
    columns = Columns(table, options, across, np.zeros(len(table.codes), int))
    _check_measures(columns)
    if not columns.keys() and (ids or len(others) == 1):
        columns.roles[(ids or others)[0]] = Role.PRODUCT
    else:
        roles.take_store(columns)
        roles.take_product(columns)
    if not columns.keys():
        readings = roles.each_as(
            columns, columns.free(None, Meaning.LABEL, Meaning.GROUP) or others, "names the product", "product_column"
        )
        raise roles.doubt(columns, roles.NO_PRODUCT, readings)
    columns.roles |= {column: Role.UNUSED for column in others if column not in columns.roles}
    names, row_of = series_labels(table, columns.keys())
    named = _role_names(columns, others)
    named[f"{table.names[across[0]]} to {table.names[across[-1]]}"] = str(Role.QUANTITY)
    values, missed = read_numbers(table, across, options.decimal, np.float32).T, _missed_key(columns)
    products, lines = [names[index] for index in row_of], np.full(len(dates), table.header_line)
    return SaleRecords(products, dates, values, lines, named, across, missed, names=_names(columns, names, row_of))
