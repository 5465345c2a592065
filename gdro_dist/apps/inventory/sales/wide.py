"""The roles in a table that has no column of product names: a column for each product, or only one product."""

import re

import numpy as np

from gdro_dist.apps.inventory.sales.columns import Columns, Role
from gdro_dist.apps.inventory.sales.roles import ROLE_OF, SOLD, doubt, each_as, ignoring, take_quantity
from gdro_dist.core.errors import InputError
from gdro_dist.tables.doubt import Readings
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.table import is_total

_DESCRIPTIVE = (Meaning.PRICE, Meaning.FEATURE, Meaning.OBSERVED)
_MEASURES = (*SOLD, Meaning.MONEY, *_DESCRIPTIVE)
_MEASURED = (
    r"(?P<measure>[^\W_]+(?: [^\W_]+)?)[_:.]+ ?(?P<product>.+)",
    r"(?P<product>.+?)[\s_:(-]+(?P<measure>[^\W_]+)\)?",
    r"(?P<measure>[^\W_]+)[ -]+(?P<product>.+)",
)
_SEVERAL = 1.5  # rows for each date. Fewer are a row that was repeated by mistake
_OFTEN = 0.1  # a share of negative numbers that returns do not explain


def _measure_and_product(name: str) -> tuple[Meaning | None, str]:
    """'QTY_Fig tart' and 'Fig tart price' as what is measured, and of which product."""
    for pattern in _MEASURED:
        match = re.fullmatch(pattern, name)
        meaning = hint(match["measure"]).meaning if match and hint(match["measure"]).is_plain else None
        if match and meaning in _MEASURES and not hint(name).is_plain:
            return meaning, match["product"]
    return None, name


def _numbers_the_rows(columns: Columns, column: int) -> bool:
    if columns.names[column] and not (
        columns.is_known(column) and columns.meaning(column) in (Meaning.LINE_ID, Meaning.LABEL)
    ):
        return False
    return columns.repeats([]) or columns.is_line_id(column)


def _is_their_sum(columns: Columns, column: int, numeric: list[int]) -> bool:
    if not is_total(columns.names[column]) or len(numeric) < 2:
        return False
    values = np.nan_to_num(columns.table.rough(numeric))
    return bool(np.isclose(2 * values[:, numeric.index(column)], values.sum(1), rtol=1e-3).mean() > 0.9)


def _as_products(columns: Columns, products: list[int], numeric: list[int]) -> Readings:
    """One reading. It lists the products, or the other columns if those are fewer."""
    if not products:
        return {}
    options = {"product_columns": [columns.names[column] for column in products]}
    if len(products) > 8:
        others = [column for column in numeric if column not in products]
        options = {"product_columns": ["*"]} | (ignoring(columns, others) if others else {})
    return {f"the products are {columns.listed(products)}": options}


def _possible_products(columns: Columns) -> list[int]:
    """The columns of numbers, and named ones with nothing in them, but for prices, weather and the like."""
    empty = [
        c
        for c in columns.table.columns
        if c not in columns.roles and columns.names[c] and not columns.distinct(c).any()
    ]
    numeric = [c for c in columns.free() if columns.is_numeric(c) and not _numbers_the_rows(columns, c)]
    numeric = [c for c in numeric if not (columns.is_known(c) and columns.meaning(c) in _DESCRIPTIVE)]
    return sorted(numeric + [column for column in empty if not columns.is_known(column)])


def _take_products(columns: Columns) -> None:
    """A date with columns of numbers is a wide file, unless a name or the values speak of something else."""
    numeric = _possible_products(columns)
    measured = [c for c in numeric if columns.meaning(c) in _MEASURES and not _is_their_sum(columns, c, numeric)]
    negative = [c for c in numeric if (columns.numbers(c) < 0).sum() > max(2, _OFTEN * len(columns.numbers(c)))]
    others = [column for column in numeric if column not in measured + negative]
    if not numeric:
        raise InputError(
            f"{columns.table.source} has no column of quantities beside its dates. If each row is one unit, pass "
            "--count-rows and --product-column."
        )
    has_several_a_day = len(columns.days) > _SEVERAL * (columns.days.max() + 1)
    if not (measured or negative or has_several_a_day):
        columns.roles |= dict.fromkeys(numeric, Role.QUANTITY)
        return

    sold = [c for c in measured if _measure_and_product(columns.names[c])[0] in SOLD]
    readings = _as_products(columns, others, numeric)
    for measure in SOLD:
        alike = [c for c in sold if _measure_and_product(columns.names[c])[0] is measure]
        readings |= _as_products(columns, alike, numeric) if alike[1:] else {}
    if others or not all(map(columns.is_known, numeric)):
        readings |= _as_products(columns, numeric, numeric)
    if any(columns.meaning(column) in SOLD for column in measured):
        return take_quantity(columns, readings)
    readings |= each_as(columns, numeric, "alone holds the units sold", "sales_column")
    if has_several_a_day:
        readings["each row is one unit"] = {"count_rows": True}
    odd = measured + negative
    why = f"{columns.listed(odd)} may not be units of a product." if odd else "it has several rows for each date."
    raise doubt(columns, why, readings)


def take_wide(columns: Columns) -> tuple[dict[int, str], dict[int, tuple[str, str | None]]]:
    """Returns each quantity's product, and each feature's name and product."""
    if (patterns := columns.options.product_columns) == ["*"]:
        columns.roles |= dict.fromkeys(_possible_products(columns), Role.QUANTITY)
    elif patterns:
        columns.roles |= dict.fromkeys(columns.table.matching(*patterns), Role.QUANTITY)
    if not columns.named(Role.QUANTITY):
        _take_products(columns)
    splits = {column: _measure_and_product(name) for column, name in enumerate(columns.names)}
    sold = columns.named(Role.QUANTITY)
    stripped = [splits[column][1] for column in sold if splits[column][0] in SOLD]
    described = {product for column, (_, product) in splits.items() if column not in sold}
    is_family = len(set(stripped)) == len(sold) and described & set(stripped)
    products = {column: splits[column][1] if is_family else columns.names[column] for column in sold}

    for column in (column for column in columns.table.columns if column not in columns.roles):
        meaning = columns.meaning(column) if columns.is_known(column) else None
        meaning = splits[column][0] if splits[column][1] in products.values() else meaning
        columns.roles[column] = ROLE_OF.get(meaning, Role.UNUSED) if meaning else Role.UNUSED
    features = {}
    for column in columns.named(Role.FEATURE):
        whose, name = splits[column][1] if splits[column][1] in products.values() else None, columns.names[column]
        features[column] = name.replace(whose, "").strip(" _-:.") if whose else name, whose
    return products, features
