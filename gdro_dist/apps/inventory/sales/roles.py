"""The role of every column of a sales table, decided from its name and its values together."""

import enum
import functools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.doubt import Doubt, Readings
from gdro_dist.apps.inventory.sales.evidence import against_a_quantity, is_measurement, is_rounded_id
from gdro_dist.apps.inventory.sales.lines import HEADING
from gdro_dist.apps.inventory.sales.receipts import is_per_order
from gdro_dist.core.errors import InputError, notice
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
_MEASURED = (
    r"(?P<measure>[^\W_]+(?: [^\W_]+)?)[_:.]+ ?(?P<product>.+)",
    r"(?P<product>.+?)[\s_:(-]+(?P<measure>[^\W_]+)\)?",
    r"(?P<measure>[^\W_]+)[ -]+(?P<product>.+)",
)
_EACH_ROW: Readings = {"each row is one unit": {"count_rows": True}}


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
        return [column for column, taken in self.roles.items() if taken is role]

    def listed(self, columns: Iterable[int]) -> str:
        return ", ".join(f"'{self.names[column]}'" for column in list(columns)[:8])

    def numbers(self, column: int) -> np.ndarray:
        """Its distinct numbers, roughly read."""
        return self._read(self.distinct(column)[:2000]).dropna().to_numpy()

    def key(self, columns: Iterable[int], dated: bool = False) -> np.ndarray:
        return self.table.key(columns, self.days if dated else np.zeros_like(self.days))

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

    def is_per_order(self, column: int) -> bool:
        """It is the same on all of an order's lines, as a customer or a total is, and no product or quantity."""
        return any(is_per_order(self.table.codes[:, column], ids) for c, ids in self._orders.items() if c != column)

    @functools.cached_property
    def _orders(self) -> dict[int, np.ndarray]:
        """Each row's order, by every column that may number the orders. One with no known name must do so in runs."""
        if not self.repeats([]):
            return {}
        codes = self.table.codes
        numbered = [c for c in range(len(self.names)) if self.meaning(c) is Meaning.LINE_ID]
        numbered += [
            c for c in self.free(None)[:100] if 1 + np.count_nonzero(np.diff(codes[:, c])) == len(self.distinct(c))
        ]
        return {c: self.key([c], dated=True) for c in numbered if codes[:, c].all() and self.is_line_id(c)}

    def could_be_key(self, column: int) -> bool:
        """Text, or whole numbers that are few and in use on most dates."""
        if np.mean(self.table.codes[:, column] == 0) > 0.5 or len(self.distinct(column)) < 2 or self.is_line_id(column):
            return False
        if self.groups([column], dated=True) == self.days.max() + 1 > 1:  # one value a date, like a weekday
            return False
        is_dense = self.groups([column], dated=True) >= 0.8 * len(self.distinct(column)) * (self.days.max() + 1)
        return not self.is_numeric(column) or (is_dense and not (self.numbers(column) % 1).any())

    def take_options(self) -> None:
        options, find = self.options, functools.partial(self.table.find, [])
        self.roles |= dict.fromkeys(find(options.product_column), Role.PRODUCT)
        self.roles |= dict.fromkeys(find(options.store_column), Role.STORE)
        self.roles |= dict.fromkeys(find(options.sales_column), Role.QUANTITY)
        self.roles |= {find(name)[0]: Role.FEATURE for name in options.feature_columns or ()}

    def _which(self, why: str, columns: list[int], what: str, option: str, more: Readings | None = None) -> Doubt:
        readings: Readings = {f"'{self.names[column]}' {what}": {option: self.names[column]} for column in columns[:8]}
        return Doubt.about(self.table, why, columns, readings | (more or {}))

    def is_a_receipt_per_row(self) -> bool:
        """Several unknown columns of numbers that are mostly empty, and no column that names a product."""
        unknown = filter(self.is_numeric, self.free(None))
        sparse = [c for c in unknown if (self._rough(c, slice(500)).fillna(0) == 0).mean() > 0.3]
        named = self.free(Meaning.PRODUCT, Meaning.QUANTITY, Meaning.STORE, Meaning.LABEL)
        return len(sparse) >= 3 and self.repeats([]) and not (self.keys() or self.named(Role.QUANTITY) or named)

    def take_keys(self) -> None:
        """The store and the product. Of several names for a product, its code is preferred."""
        stores = [column for column in self.free(Meaning.STORE) if hint(self.names[column]).is_plain]
        stores = [c for c in stores if self.table.codes[:, c].all() or np.count_nonzero(self.distinct(c)) > 1]
        if stores and not self.named(Role.STORE):
            best = min(stores, key=lambda c: (-len(self.distinct(c)), rank(self.names[c], Meaning.STORE)))
            self.roles[best] = Role.STORE
        if self.named(Role.PRODUCT):
            return
        for column in self.free(Meaning.PRODUCT, Meaning.LABEL):
            if self.table.share(column, is_rounded_id) > 0.2:
                self._pass_over_rounded(column)
        for meaning in (Meaning.PRODUCT, Meaning.LABEL):
            if meaning is Meaning.LABEL and HEADING in self.names:
                texts = [c for c in self.free() if not self.is_numeric(c) and self.could_be_key(c)][::-1]
                raise self._which("several columns could name the product.", texts, "names it", "product_column")
            named = [c for c in self.free(meaning) if not (self.is_line_id(c) or self._is_measure(c))]
            named = [c for c in named if not self.is_per_order(c)]
            named = [c for c in named if meaning is Meaning.PRODUCT or not self._is_of_the_date(c)]
            filled = [c for c in named if np.mean(self.table.codes[:, c] == 0) <= 0.5]
            named = filled if filled or len(self.free()) >= 3 else named[:1]
            if named:
                order = sorted(named, key=lambda c: (not self.table.codes[:, c].all(), rank(self.names[c], meaning)))
                self.roles[self._stable_code(order[0])] = Role.PRODUCT
                return
        self._take_unnamed_product()

    def _stable_code(self, title: int) -> int:
        """A code under which titles follow one another in time outranks them. Sizes or groups would overlap."""
        for code in [c for c in self.free() if self.table.codes[:, c].all()]:
            is_named, titles = rank(self.names[code], Meaning.LABEL) % 2, len(self.distinct(title))
            fewest = 1 if is_named else titles / 2 if self.meaning(code) is None else titles
            if titles > len(self.distinct(code)) > fewest and self.determines(title, code):
                days = pd.Series(self.days).groupby([self.table.codes[:, code], self.table.codes[:, title]])
                spans = days.agg(["min", "max"]).sort_values("min")
                if not (spans["min"] <= spans["max"].groupby(level=0).shift()).any():
                    if not is_named:
                        notice(
                            f"{self.table.source}: titles follow one another under one '{self.names[code]}', so that "
                            "names the product. --product-column chooses another."
                        )
                    return code
        return title

    def _pass_over_rounded(self, column: int) -> None:
        self.roles[column] = Role.UNUSED
        why = f"{self.table.source}: a spreadsheet has rounded the ids in '{self.names[column]}'"
        others = self.free(Meaning.PRODUCT, Meaning.LABEL, None)
        if not any(self.could_be_key(c) or self.meaning(c) is Meaning.PRODUCT for c in others):
            raise InputError(
                f"{why}, so products cannot be told apart. Export the file again, without opening it in Excel."
            )
        notice(f"{why}, so they were not used.")

    def _is_of_the_date(self, column: int) -> bool:
        """A number that all rows of a date share, such as a quarter's id."""
        return self.is_numeric(column) and self.repeats([]) and self.groups([column], dated=True) == self.days.max() + 1

    def _is_measure(self, column: int) -> bool:
        """A wide file's product that is merely called something like 'Item 1' or 'Product A'."""
        return self.is_numeric(column) and not self.repeats([]) and len(self.distinct(column)) > 1

    def _take_unnamed_product(self) -> None:
        stores = self.named(Role.STORE)
        if not self.repeats(stores):  # among numbered lines, a slow seller's may still each have a date of their own
            texts = [c for c in self.free(None) if not self.is_numeric(c)]
            texts = [c for c in texts if 1 < len(self.distinct(c)) < len(self.days) / 3]
            if len(texts) == 1 and self.free(Meaning.LINE_ID) and self.free(Meaning.QUANTITY):
                self.roles[texts[0]] = Role.PRODUCT
            return
        keys = [c for c in self.free(None, Meaning.GROUP) if self.could_be_key(c) and not self.is_per_order(c)]
        texts = [column for column in keys if not self.is_numeric(column)]
        keys = texts or [column for column in keys if len(self.free()) > 1 and not self.repeats([column, *stores])]
        keys = [column for column in keys if not any(self.determines(store, column) for store in stores)]
        keys += self.free(Meaning.PRODUCT)[:1] if keys else []  # in a short file, each may have sold just once
        finest = [column for column in keys if all(self.determines(column, other) for other in keys)]
        if keys and not finest:
            why = f"several columns could name the product: {self.listed(keys)}. A store's takes --store-column."
            raise self._which(why, keys, "names it", "product_column")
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

    def _read(self, codes: np.ndarray) -> pd.Series:
        cells = (self.table.vocabulary[code] for code in codes)
        return pd.Series([next(iter(readings(cell).values()), np.nan) for cell in cells], dtype=float)

    def _rough(self, column: int, rows: np.ndarray | slice) -> pd.Series:
        return self._read(self.table.codes[rows, column])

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
            fits = [column for column in numeric if self.meaning(column) is meaning]
            if meaning is None:
                fits = [c for c in fits if self.names[c] and not (self.repeats([]) and self._counts_up(c))]
                varying = [c for c in fits if not any(self.determines(key, c) for key in self.keys())]
                fits = varying if varying or several_a_day else fits
            fits = [column for column in fits if not self.is_per_order(column)] or fits[:1]
            if len(fits) > 1 and meaning and len(real := [c for c in fits if set(self.numbers(c)) - {0, 1, -1}]) == 1:
                fits = real  # the others only count the lines
            if len(fits) > 1:  # "sold" beats "ordered", and whole numbers beat fractions
                fits = [c for c in fits if {"sold", "y"} & set(hint(self.names[c]).words)] or fits
                fits = [c for c in fits if meaning is None or not (self.numbers(c) % 1).any()] or fits
            if len(fits) > 1 and not self._are_equal(fits):
                is_long = self.options.product_column or any(map(self.meaning, fits))
                raise self._several_quantities(fits, may_be_wide=not is_long)
            if fits:
                return self._accept_quantity(fits[0], several_a_day)
        if not several_a_day:
            raise InputError(
                f"{self.table.source} has no column of quantities among {self.listed(self.free())}. Name one with "
                "--sales-column, or pass --count-rows if each row is one unit."
            )

    def _are_equal(self, columns: list[int]) -> bool:
        first, *others = self.table.rough(columns).T
        return all(np.array_equal(first, other, equal_nan=True) for other in others)

    def _several_quantities(self, columns: list[int], may_be_wide: bool) -> Doubt:
        why = f"several columns could be the sales: {self.listed(columns)}."
        wide = {"each of them is a product": {"product_columns": [self.names[column] for column in columns]}}
        return self._which(why, columns, "holds them", "sales_column", wide if may_be_wide else {})

    def _check_guess(self, column: int) -> None:
        """No word says that this column is the sales, so its values must not speak against that."""
        rows, name = slice(20_000), self.names[column]
        lines = pd.Series(self.key(self.keys(), dated=True)).value_counts()
        are_events = lines.max() > 2 and lines.value_counts(normalize=True).iloc[0] < 0.7
        values, series = self._rough(column, rows), self.key(self.keys())[rows]
        if why := against_a_quantity(name, values, series, self.days[rows], are_events):
            why, counted = f"'{name}' is its only number, but {why}.", _EACH_ROW if lines.max() > 1 else {}
            raise self._which(why, [column], "is the units sold after all", "sales_column", counted)
        if self.repeats([]):
            notice(
                f"{self.table.source}: '{name}' was taken for the units sold. "
                f"If each row is one unit, pass --count-rows."
            )

    def _accept_quantity(self, column: int, several_a_day: bool) -> None:
        values, words = self.numbers(column), set(hint(self.names[column]).words)
        if self.is_per_order(column):
            why = f"'{self.names[column]}' is the same on every line of an order, so it is no line's quantity."
            others = [c for c in self.free(None, *_SOLD) if self.is_numeric(c) and not self.is_per_order(c)]
            raise self._which(why, [*others, column], "holds the units", "sales_column", _EACH_ROW)
        in_cents = (values % 1).any() and np.allclose(values * 100, np.round(values * 100), atol=1e-3)
        if self.meaning(column) is not Meaning.QUANTITY and in_cents and not words & {"y", "target", "value"}:
            if several_a_day or words & {"amount", "total", "net"} or self.free(Meaning.PRICE):
                others = [c for c in self.free(None) if self.is_numeric(c) and c != column and not self._counts_up(c)]
                why = f"'{self.names[column]}' looks like money, and no column is named as a quantity."
                raise self._which(why, [*others, column], "holds the units", "sales_column", _EACH_ROW)
            notice(f"{self.table.source}: '{self.names[column]}' has two decimals. If it is money, so are the orders.")
        if self.meaning(column) is None:
            self._check_guess(column)
        self.roles[column] = Role.QUANTITY

    def take_wide(self) -> tuple[dict[int, str], dict[int, tuple[str, str | None]]]:
        """With a column per product. Returns each quantity's product, and each feature's name and product."""
        if self.options.product_columns:
            self.roles |= dict.fromkeys(self.table.matching(*self.options.product_columns), Role.QUANTITY)
        splits = {column: _measure_and_product(self.names[column]) for column in range(len(self.names))}
        given = self.named(Role.QUANTITY)
        if not given:
            self._guess_wide(splits)
        sold = self.named(Role.QUANTITY)
        stripped = [splits[column][1] for column in sold if splits[column][0] in _SOLD]
        described = {product for column, (_, product) in splits.items() if column not in sold}
        is_family = len(set(stripped)) == len(sold) and described & set(stripped)
        products = {column: splits[column][1] if is_family else self.names[column] for column in sold}
        for column in self.free():
            self.roles[column] = _ROLE_OF.get(splits[column][0] or self.meaning(column), Role.UNUSED)  # type: ignore[arg-type]
        features = {}
        for column in self.named(Role.FEATURE):
            whose = splits[column][1] if splits[column][1] in products.values() else None
            name = self.names[column]
            features[column] = name.replace(whose, "").strip(" _-:.") if whose else name, whose
        return products, features

    def _guess_wide(self, splits: dict[int, tuple[Meaning | None, str]]) -> None:
        numeric = [c for c in self.free() if self.is_numeric(c) or (self.names[c] and not self.distinct(c).any())]
        hints = {column: hint(self.names[column]) for column in numeric}
        plain = {column: clue.meaning for column, clue in hints.items() if clue.is_plain}
        measured = {(meaning, product) for column, (meaning, product) in splits.items() if meaning and column in hints}
        whole_names = {self.names[column] for column in numeric}
        kept, is_receipts = [], self.is_a_receipt_per_row()
        for column in numeric:
            meaning, product = splits[column]
            values, word = self.numbers(column), hints[column].meaning
            siblings = {other for other, name in measured if name == product} - {meaning}
            outranked = meaning is Meaning.AMOUNT and Meaning.QUANTITY in siblings
            describes = meaning in _NOT_PRODUCTS and (siblings or product in whole_names)
            is_no_count = len(values) and ((values < 0).mean() > 0.05 or (values % 1).any() or set(values) <= {0, 1})
            is_covariate = word in _NOT_PRODUCTS and (column in plain or is_no_count)
            is_index = column_key(self.names[column]) in ("", "unnamed0", "index", "id", "row", "no")
            is_index = (is_index or plain.get(column) in (Meaning.LINE_ID, Meaning.LABEL)) and self._counts_up(column)
            describes = describes or (is_receipts and plain.get(column) is Meaning.AMOUNT)
            if not (outranked or describes or is_covariate or is_index):
                kept.append(column)
        single = [c for c in kept if plain.get(c) is Meaning.QUANTITY] or [c for c in kept if plain.get(c) in _SOLD]
        if len(kept) > 1:
            single = [c for c in single if "total" not in hints[c].words and not re.search(r"\d", self.names[c])]
        single = [c for c in single if len(self.names[c]) > 1]  # x, y and z are three products
        if len(single) > 1:
            raise self._several_quantities(single, may_be_wide=True)
        if not kept:
            advice = " If each row is one unit, pass --count-rows and --product-column."
            advice = f" If {self.listed(numeric)} holds them, pass --sales-column." if numeric else advice
            raise InputError(f"{self.table.source} has no column of quantities beside its dates.{advice}")
        if not single and len(kept) == 1 and self.meaning(kept[0]) is None:
            self._check_guess(kept[0])
        elif not single and len(kept) <= 100:
            self._check_products(kept)
        self.roles |= dict.fromkeys(single or kept, Role.QUANTITY)
        texts = [c for c in self.free(None, Meaning.GROUP) if not self.is_numeric(c) and len(self.distinct(c)) > 2]
        if single and texts and not self.repeats([]):  # a list of sales with one a day looks like one product's history
            notice(
                f"{self.table.source}: all rows were read as one product. If one of {self.listed(texts)} names the "
                "product, pass it as --product-column."
            )

    def _check_products(self, kept: list[int]) -> None:
        odd = [c for c in kept if is_measurement(self.names[c], self._rough(c, slice(2000)), self.days[:2000])]
        if 0 < len(odd) < len(kept):
            others = [column for column in kept if column not in odd]
            readings: Readings = {
                words: {"product_columns": [self.names[column] for column in columns]}
                for words, columns in ((f"the products are {self.listed(others)}", others), ("all are products", kept))
            }
            raise Doubt.about(self.table, f"{self.listed(odd)} look(s) like measurements, not sales.", kept, readings)


def _measure_and_product(name: str) -> tuple[Meaning | None, str]:
    """'QTY_Fig tart' and 'Fig tart price' as what is measured, and of which product."""
    for pattern in _MEASURED:
        match = re.fullmatch(pattern, name)
        meaning = hint(match["measure"]).meaning if match and hint(match["measure"]).is_plain else None
        if match and meaning in (*_SOLD, *_NOT_PRODUCTS) and not hint(name).is_plain:
            return meaning, match["product"]
    return None, name


def quantity_rows(table: Table, column: int) -> np.ndarray | None:
    """If this column says what each row measures, such as Units and Revenue: the rows that are quantities."""
    labels = table.texts(column)
    if not 1 < len(labels) < 12 or not all(hint(label).is_plain for label in labels):
        return None
    for meaning in _SOLD:
        sold = [label for label in labels if hint(label).meaning is meaning]
        if len(sold) == 1:
            return table.where(column, lambda cell: as_text(cell) == sold[0])  # noqa: B023
    return None
