"""The role of every column of a sales table, decided from its name and its values together."""

import enum
import functools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from gdro_dist.errors import InputError, notice
from gdro_dist.tables.meanings import Meaning, hint, rank
from gdro_dist.tables.numbers import looks_numeric, readings
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, as_text, column_key


class Role(enum.StrEnum):
    DATE = "date"
    PRODUCT = "product"
    STORE = "store"
    QUANTITY = "quantity"
    MONEY = "money"
    FEATURE = "known-ahead feature"
    LINE_ID = "line id"
    UNUSED = "unused"


_ROLE_OF = {
    Meaning.PRICE: Role.FEATURE,
    Meaning.FEATURE: Role.FEATURE,
    Meaning.MONEY: Role.MONEY,
    Meaning.LINE_ID: Role.LINE_ID,
}
_NOT_PRODUCTS = (Meaning.PRICE, Meaning.MONEY, Meaning.FEATURE, Meaning.OBSERVED)
_SOLD = (Meaning.QUANTITY, Meaning.AMOUNT)


class Columns:
    """A table's columns, with the roles given so far. `days` [rows] numbers each row's date."""

    def __init__(self, table: Table, options: ReadOptions, dated: Iterable[int], days: np.ndarray) -> None:
        self.table, self.options, self.days, self.names = table, options, days, table.names
        self.roles: dict[int, Role] = dict.fromkeys(dated, Role.DATE)
        self.distinct = functools.cache(lambda column: np.unique(table.codes[:, column]))
        self.is_numeric = functools.cache(lambda column: table.share(column, looks_numeric) >= 0.6)

    def meaning(self, column: int) -> Meaning | None:
        return hint(self.names[column]).meaning

    def free(self, *meanings: Meaning | None) -> list[int]:
        """The columns without a role, of these meanings if any are named."""
        left = (column for column in range(len(self.names)) if column not in self.roles)
        return [column for column in left if not meanings or self.meaning(column) in meanings]

    def named(self, role: Role) -> list[int]:
        return [column for column, own in self.roles.items() if own is role]

    def listed(self, columns: Iterable[int]) -> str:
        return ", ".join(f"'{self.names[column]}'" for column in list(columns)[:8])

    def numbers(self, column: int) -> np.ndarray:
        """Its distinct numbers, roughly read."""
        cells = (self.table.vocabulary[code] for code in self.distinct(column)[:2000])
        values = np.array([next(iter(readings(cell).values()), np.nan) for cell in cells], dtype=float)
        return values[~np.isnan(values)]

    def key(self, columns: Iterable[int], dated: bool = False) -> np.ndarray:
        key = self.days if dated else np.zeros_like(self.days)
        for column in columns:
            key = pd.factorize(key * len(self.table.vocabulary) + self.table.codes[:, column])[0]
        return key

    def groups(self, columns: Iterable[int], dated: bool = False) -> int:
        return len(pd.unique(self.key(columns, dated)))

    def repeats(self, columns: Iterable[int]) -> bool:
        return self.groups(columns, dated=True) < len(self.days)

    def determines(self, first: int, second: int) -> bool:
        return self.groups([first, second]) == len(self.distinct(first))

    def is_line_id(self, column: int) -> bool:
        """Its values do not come back on other dates, as a product's would."""
        count, days = len(self.distinct(column)), self.days.max() + 1
        return days > 2 and count >= 0.9 * days and self.groups([column], dated=True) <= 1.02 * count

    def could_be_key(self, column: int) -> bool:
        """Text, or whole numbers that are few and in use on most dates."""
        if np.mean(self.table.codes[:, column] == 0) > 0.5 or len(self.distinct(column)) < 2 or self.is_line_id(column):
            return False
        if self.groups([column], dated=True) == self.days.max() + 1 > 1:  # one value a date, like a weekday
            return False
        is_dense = self.groups([column], dated=True) >= 0.8 * len(self.distinct(column)) * (self.days.max() + 1)
        return not self.is_numeric(column) or (is_dense and not (self.numbers(column) % 1).any())

    def take_options(self) -> None:
        options = self.options
        chosen = (
            (options.product_column, Role.PRODUCT),
            (options.store_column, Role.STORE),
            (options.sales_column, Role.QUANTITY),
        )
        for name, role in [*chosen, *((name, Role.FEATURE) for name in options.feature_columns or ())]:
            self.roles |= dict.fromkeys(self.table.find([], name), role)

    def take_keys(self) -> None:
        """The store and the product. Of several names for a product, its code is preferred."""
        stores = [column for column in self.free(Meaning.STORE) if hint(self.names[column]).is_plain]
        stores = [c for c in stores if self.table.codes[:, c].all() or np.count_nonzero(self.distinct(c)) > 1]
        if stores and not self.named(Role.STORE):
            best = min(stores, key=lambda c: (-len(self.distinct(c)), rank(self.names[c], Meaning.STORE)))
            self.roles[best] = Role.STORE
        if self.named(Role.PRODUCT):
            return
        for meaning in (Meaning.PRODUCT, Meaning.LABEL):
            named = [c for c in self.free(meaning) if not self.is_line_id(c) and not self._is_measure(c)]
            named = [c for c in named if np.mean(self.table.codes[:, c] == 0) <= 0.5] or named[:1] * (
                len(self.free()) < 3
            )
            if named:
                order = sorted(named, key=lambda c: (not self.table.codes[:, c].all(), rank(self.names[c], meaning)))
                self.roles[order[0]] = Role.PRODUCT
                return
        self._take_unnamed_product()

    def _is_measure(self, column: int) -> bool:
        """A wide file's product that is merely called something like 'Item 1' or 'Product A'."""
        return self.is_numeric(column) and not self.repeats([]) and len(self.distinct(column)) > 1

    def _take_unnamed_product(self) -> None:
        stores = self.named(Role.STORE)
        if not self.repeats(stores):
            return
        keys = [column for column in self.free(None, Meaning.GROUP) if self.could_be_key(column)]
        keys = [column for column in keys if not self.is_numeric(column)] or [
            column for column in keys if len(self.free()) > 1 and not self.repeats([column, *stores])
        ]
        finest = [column for column in keys if all(self.determines(column, other) for other in keys)]
        if keys and not finest:
            raise InputError(
                f"{self.table.source}: several columns could name the product: {self.listed(keys)}. Choose one with "
                "--product-column, and a store's with --store-column."
            )
        self.roles |= dict.fromkeys(finest[:1], Role.PRODUCT)

    def keys(self) -> list[int]:
        return self.named(Role.PRODUCT) + self.named(Role.STORE)

    def take_the_rest(self) -> None:
        for column in self.free():
            role = _ROLE_OF.get(self.meaning(column), Role.UNUSED)  # type: ignore[arg-type]
            is_id = self.meaning(column) in (None, Meaning.LABEL) and self.repeats([]) and self._counts_up(column)
            is_money = self.meaning(column) is Meaning.AMOUNT and self.is_numeric(column)
            self.roles[column] = Role.LINE_ID if is_id else Role.MONEY if is_money else role

    def _counts_up(self, column: int) -> bool:
        if not self.is_numeric(column):
            return self.is_line_id(column)
        return (self.is_line_id(column) and not self._is_scattered(column)) or self._numbers_the_lines(column)

    def _rough(self, column: int, rows: np.ndarray | slice) -> pd.Series:
        cells = (self.table.vocabulary[code] for code in self.table.codes[rows, column])
        return pd.Series([next(iter(readings(cell).values()), np.nan) for cell in cells], dtype=float)

    def _numbers_the_lines(self, column: int) -> bool:
        """Among a till's lines it only rises, or only falls, through a day: a number that may start again each day."""
        rows = slice(5000)
        steps = np.diff(self._rough(column, rows))[np.diff(self.days[rows]) == 0]
        one_way = max(np.sum(steps > 0), np.sum(steps < 0))
        is_ordered = one_way >= max(30, 0.2 * len(steps), 0.97 * np.count_nonzero(steps))
        return bool(is_ordered and self.keys() and self.repeats(self.keys()))

    def _is_scattered(self, column: int) -> bool:
        """Numbers that neither rise nor fall with the dates."""
        rows = np.arange(len(self.days))[:: max(1, len(self.days) // 500)]
        values = self._rough(column, rows)
        return bool((values % 1 > 0).any()) or not abs(values.rank().corr(pd.Series(self.days[rows]).rank())) > 0.99

    def take_quantity(self) -> None:
        """In a long table. If no column gets the role, each row is one unit."""
        if self.named(Role.QUANTITY) or self.options.count_rows:
            return
        numeric = [column for column in self.free() if self.is_numeric(column) or not self.distinct(column).any()]
        several_a_day = self.repeats(self.keys())
        for meaning in (*_SOLD, None):
            found = [column for column in numeric if self.meaning(column) is meaning]
            if meaning is None:
                found = [c for c in found if self.names[c] and not (self.repeats([]) and self._counts_up(c))]
                found = [c for c in found if not any(self.determines(k, c) for k in self.keys())] or found * (
                    not several_a_day
                )
            if len(found) > 1:  # "sold" beats "ordered", and whole numbers beat fractions
                found = [c for c in found if {"sold", "y"} & set(hint(self.names[c]).words)] or found
                found = [c for c in found if meaning is None or not (self.numbers(c) % 1).any()] or found
            if len(found) > 1:
                raise InputError(
                    f"{self.table.source} has a row per product and date, but several columns could be the sales: "
                    f"{self.listed(found)}. Choose one with --sales-column."
                )
            if found:
                return self._accept_quantity(found[0], several_a_day)
        if not several_a_day:
            raise InputError(
                f"{self.table.source} has no column of quantities among {self.listed(self.free())}. Name one with "
                "--sales-column, or pass --count-rows if each row is one unit."
            )

    def _accept_quantity(self, column: int, several_a_day: bool) -> None:
        values, words = self.numbers(column), set(hint(self.names[column]).words)
        in_cents = (values % 1).any() and np.allclose(values * 100, np.round(values * 100), atol=1e-3)
        if self.meaning(column) is not Meaning.QUANTITY and in_cents and not words & {"y", "target", "value"}:
            if several_a_day or words & {"amount", "total", "net"} or self.free(Meaning.PRICE):
                raise InputError(
                    f"{self.table.source}: '{self.names[column]}' looks like money, and no column holds quantities. "
                    f"Pass --count-rows if each row is one unit, or --sales-column '{self.names[column]}'."
                )
            notice(f"{self.table.source}: '{self.names[column]}' has two decimals. If it is money, so are the orders.")
        self.roles[column] = Role.QUANTITY

    def take_wide(self) -> tuple[dict[int, str], dict[int, tuple[str, str | None]]]:
        """With a column per product. Returns each quantity's product, and each feature's name and product."""
        if self.options.product_columns:
            self.roles |= {c: Role.QUANTITY for name in self.options.product_columns for c in self.table.matching(name)}
        splits = {column: _measure_and_product(self.names[column]) for column in range(len(self.names))}
        given = self.named(Role.QUANTITY)
        if not given:
            self._guess_wide(splits)
        sold = self.named(Role.QUANTITY)
        stripped = [splits[column][1] for column in sold if splits[column][0] in _SOLD]
        is_family = len(set(stripped)) == len(sold) and any(
            product in stripped for column, (_, product) in splits.items() if column not in sold
        )
        products = {column: splits[column][1] if is_family else self.names[column] for column in sold}
        for column in self.free():
            self.roles[column] = _ROLE_OF.get(splits[column][0] or self.meaning(column), Role.UNUSED)  # type: ignore[arg-type]
        features = {}
        for column in self.named(Role.FEATURE):
            own = splits[column][1] if splits[column][1] in products.values() else None
            features[column] = (self.names[column].replace(own, "").strip(" _-:.") if own else self.names[column]), own
        return products, features

    def _guess_wide(self, splits: dict[int, tuple[Meaning | None, str]]) -> None:
        numeric = [c for c in self.free() if self.is_numeric(c) or (self.names[c] and not self.distinct(c).any())]
        hints = {column: hint(self.names[column]) for column in numeric}
        plain = {column: each.meaning for column, each in hints.items() if each.is_plain}
        measured = {(meaning, product) for column, (meaning, product) in splits.items() if meaning and column in hints}
        whole_names = {self.names[column] for column in numeric}
        kept = []
        for column in numeric:
            meaning, product = splits[column]
            values, word = self.numbers(column), hints[column].meaning
            siblings = {other for other, name in measured if name == product} - {meaning}
            outranked = meaning is Meaning.AMOUNT and Meaning.QUANTITY in siblings
            describes = meaning in _NOT_PRODUCTS and (siblings or product in whole_names)
            is_no_count = (
                (values < 0).mean() > 0.05 or (values % 1).any() or set(values) <= {0, 1} if len(values) else False
            )
            is_covariate = word in _NOT_PRODUCTS and (column in plain or is_no_count)
            is_index = column_key(self.names[column]) in ("", "unnamed0", "index", "id", "row", "no")
            is_index = (is_index or plain.get(column) in (Meaning.LINE_ID, Meaning.LABEL)) and self._counts_up(column)
            if not (outranked or describes or is_covariate or is_index):
                kept.append(column)
        single = [c for c in kept if plain.get(c) is Meaning.QUANTITY] or [c for c in kept if plain.get(c) in _SOLD]
        single = [
            c
            for c in single
            if len(kept) == 1 or ("total" not in hints[c].words and not re.search(r"\d", self.names[c]))
        ]
        single = [c for c in single if len(self.names[c]) > 1]  # x, y and z are three products
        if len(single) > 1:
            raise InputError(
                f"{self.table.source}: several columns could be the sales: {self.listed(single)}. Choose one with "
                "--sales-column, or several with --product-columns."
            )
        if not kept:
            advice = f" If {self.listed(numeric)} holds them, pass --sales-column." if numeric else ""
            raise InputError(f"{self.table.source} has no column of quantities beside its dates.{advice}")
        self.roles |= dict.fromkeys(single or kept, Role.QUANTITY)


def _measure_and_product(name: str) -> tuple[Meaning | None, str]:
    """'QTY_Fig tart' and 'Fig tart price' as what is measured, and of which product."""
    for pattern in (
        r"(?P<measure>[^\W_]+(?: [^\W_]+)?)[_:.]+ ?(?P<product>.+)",
        r"(?P<measure>[^\W_]+)[ -]+(?P<product>.+)",
    ):
        for found in (
            re.fullmatch(pattern, name),
            re.fullmatch(r"(?P<product>.+?)[\s_:(-]+(?P<measure>[^\W_]+)\)?", name),
        ):
            meaning = hint(found["measure"]).meaning if found and hint(found["measure"]).is_plain else None
            if found and meaning in (*_SOLD, *_NOT_PRODUCTS) and not hint(name).is_plain:
                return meaning, found["product"]
    return None, name


def quantity_rows(table: Table, column: int) -> np.ndarray | None:
    """If this column says what each row measures, such as Units and Revenue: the rows that are quantities."""
    labels = {as_text(table.vocabulary[code]) for code in np.unique(table.codes[:, column])}
    if not 1 < len(labels) < 12 or not all(hint(label).is_plain for label in labels):
        return None
    for meaning in _SOLD:
        sold = [label for label in labels if hint(label).meaning is meaning]
        if len(sold) == 1:
            return table.where(column, lambda cell: as_text(cell) == sold[0])  # noqa: B023
    return None
