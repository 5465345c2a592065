"""A sales table's columns: what is known of each, and the roles that they have been given."""

import enum
import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.numbers import looks_numeric, readings
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table

_SAMPLED_ROWS = 5000


class Role(enum.StrEnum):
    DATE = "date"
    PRODUCT = "product"
    STORE = "store"
    QUANTITY = "quantity"
    MONEY = "money"
    FEATURE = "known-ahead feature"
    LINE_ID = "line id"
    UNUSED = "unused"


class Columns:
    """It starts with the roles that the options give. `days` [rows] numbers each row's date."""

    def __init__(self, table: Table, options: ReadOptions, dated: Iterable[int], days: np.ndarray) -> None:
        self.table, self.options, self.days, self.names = table, options, days, table.names
        self.distinct = functools.cache(lambda column: np.unique(table.codes[:, column]))
        self.is_numeric = functools.cache(lambda column: table.share(column, looks_numeric) >= 0.6)

        self.roles: dict[int, Role] = dict.fromkeys(dated, Role.DATE)
        self.ignored = table.matching(*options.ignore_columns or ())
        self.roles |= dict.fromkeys(self.ignored, Role.UNUSED)
        self.roles |= dict.fromkeys(table.find([], options.product_column), Role.PRODUCT)
        self.roles |= dict.fromkeys(table.find([], options.store_column), Role.STORE)
        self.roles |= dict.fromkeys(table.find([], options.sales_column), Role.QUANTITY)
        self.roles |= {table.find([], name)[0]: Role.FEATURE for name in options.feature_columns or ()}

    def meaning(self, column: int) -> Meaning | None:
        return hint(self.names[column]).meaning

    def is_known(self, column: int) -> bool:
        """Its whole name is made of known words."""
        return hint(self.names[column]).is_plain

    def free(self, *meanings: Meaning | None) -> list[int]:
        """The columns that hold something and have no role; of these meanings, if any are named."""
        left = (column for column in self.table.columns if column not in self.roles and self.distinct(column).any())
        return [column for column in left if not meanings or self.meaning(column) in meanings]

    def named(self, role: Role) -> list[int]:
        return [column for column, taken in self.roles.items() if taken is role]

    def keys(self) -> list[int]:
        return self.named(Role.PRODUCT) + self.named(Role.STORE)

    def listed(self, columns: Iterable[int]) -> str:
        names = [f"'{self.names[column]}'" for column in columns]
        return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if names[8:] else "")

    def numbers(self, column: int) -> np.ndarray:
        """A sample of its numbers, roughly read, with NaN for an empty cell."""
        cells = (self.table.vocabulary[code] for code in self.table.codes[:_SAMPLED_ROWS, column])
        return np.array([next(iter(readings(cell).values()), np.nan) for cell in cells])

    def key(self, columns: Iterable[int], dated: bool = False) -> np.ndarray:
        return self.table.key(columns, self.days if dated else np.zeros_like(self.days))

    def groups(self, columns: Iterable[int], dated: bool = False) -> int:
        return len(pd.unique(self.key(columns, dated)))

    def repeats(self, columns: Iterable[int]) -> bool:
        """Whether several rows share a date and these columns."""
        return self.groups(columns, dated=True) < len(self.days)

    def determines(self, first: int, second: int) -> bool:
        return self.groups([first, second]) == len(self.distinct(first))

    def is_line_id(self, column: int) -> bool:
        """Its values do not come back on other dates, as a product's would."""
        count, days = len(self.distinct(column)), self.days.max() + 1
        return days > 2 and count >= 0.9 * days and self.groups([column], dated=True) <= 1.02 * count

    def is_per_order(self, column: int) -> bool:
        """It is the same on all lines of each order, and more often so than its usual value explains."""
        codes = self.table.codes[:, column]
        for ids in (c for c in self.table.columns if c != column and self.meaning(c) is Meaning.LINE_ID):
            orders = pd.Series(codes).groupby(self.key([ids], dated=True)).agg(["nunique", "size", "first"])
            orders = orders[orders["size"] > 1]
            is_shared = (orders["nunique"] == 1).all() and (orders["first"] != np.bincount(codes).argmax()).sum() >= 5
            if is_shared and self.is_line_id(ids):
                return True
        return False

    def could_be_key(self, column: int) -> bool:
        """Text or an id that comes back on other dates; or whole numbers of which each date has each once."""
        if len(self.distinct(column)) < 2 or self.is_line_id(column):
            return False
        if not self.is_numeric(column):
            return True
        if not self.repeats([]) or (self.numbers(column) % 1 > 0).any():
            return False
        is_an_id = self.meaning(column) in (Meaning.PRODUCT, Meaning.LABEL, Meaning.STORE, Meaning.GROUP)
        return is_an_id or (
            2 * len(self.distinct(column)) < len(self.days) and not self.repeats([column, *self.keys()])
        )
