"""Which columns of a sales table are the store, the product and the units sold.

A role comes from an option, or from a whole known name that no other column competes for. Anything else raises a
`Doubt`. A column's values may raise one too, but they never choose.
"""

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.columns import Columns, Role
from gdro_dist.apps.inventory.sales.lines import filtered_columns
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.doubt import Doubt, Readings
from gdro_dist.tables.meanings import Meaning, hint, rank
from gdro_dist.tables.numbers import is_rounded_id

SOLD = (Meaning.QUANTITY, Meaning.AMOUNT)
ROLE_OF = {
    Meaning.PRICE: Role.FEATURE,
    Meaning.FEATURE: Role.FEATURE,
    Meaning.MONEY: Role.MONEY,
    Meaning.LINE_ID: Role.LINE_ID,
}
NO_PRODUCT = "no column has a name that is known to mean the product. If one names it, that takes --product-column."
_MAY_NAME_PRODUCTS = (Meaning.PRODUCT, Meaning.LABEL, Meaning.GROUP)
_NO_KINDS = (Meaning.ATTRIBUTE, Meaning.DATE, Meaning.LABEL, Meaning.LINE_ID)  # of product or of row
_FEW_WORDS, _MOST_OFFERED = 4, 8


def doubt(columns: Columns, why: str, readings: Readings) -> Doubt:
    return Doubt.about(f"{columns.table.source}: {why}", readings)


def each_as(columns: Columns, offered: list[int], what: str, option: str) -> Readings:
    return {f"'{columns.names[c]}' {what}": {option: columns.names[c]} for c in offered[:_MOST_OFFERED]}


def ignoring(columns: Columns, more: list[int]) -> dict[str, list[str]]:
    return {"ignore_columns": [*(columns.options.ignore_columns or ()), *(columns.names[column] for column in more)]}


def _are_alike(columns: Columns, first: int, second: int) -> bool:
    """They group the rows in the same way, as a code and its name do."""
    return columns.determines(first, second) and columns.determines(second, first)


def _best_named(columns: Columns, meaning: Meaning, named: list[int]) -> int | None:
    """Of the columns whose whole name is known, a full one; and a code before a title."""
    known = [column for column in named if columns.is_known(column)]
    return min(
        known, key=lambda c: (not columns.table.codes[:, c].all(), rank(columns.names[c], meaning)), default=None
    )


def _are_keys(columns: Columns, meaning: Meaning) -> list[int]:
    """Those of this meaning, but for a wide file's product that is called something like 'Item 1' or 'Market'."""
    is_wide = not columns.repeats([])
    return [
        c for c in columns.free(meaning) if not (is_wide and columns.is_numeric(c) and columns.distinct(c)[1:].size)
    ]


def take_store(columns: Columns) -> None:
    named = _are_keys(columns, Meaning.STORE)
    if columns.named(Role.STORE) or (best := _best_named(columns, Meaning.STORE, named)) is None:
        return
    if rivals := [c for c in named if not columns.determines(best, c)]:
        readings = each_as(columns, [best, *rivals], "names the store", "store_column")
        readings["all stores share one order"] = ignoring(columns, [best, *rivals])
        raise doubt(columns, f"{columns.listed([best, *rivals])} could each name the store.", readings)
    columns.roles[best] = Role.STORE


def _pass_over_rounded_ids(columns: Columns) -> None:
    for column in columns.free(Meaning.PRODUCT, Meaning.LABEL):
        if columns.table.share(column, is_rounded_id) > 0.2:
            columns.roles[column] = Role.UNUSED
            why = f"{columns.table.source}: a spreadsheet has rounded the ids in '{columns.names[column]}'"
            if not any(map(columns.could_be_key, columns.free(*_MAY_NAME_PRODUCTS, None))):
                raise InputError(f"{why}, so products cannot be told apart. Export the file again, not through Excel.")
            notice(f"{why}, so they were not used.")


def _may_be_a_code(columns: Columns, column: int) -> bool:
    is_an_id = hint(columns.names[column]).words[-1:] in (("id",), ("code",))
    return is_an_id or not columns.is_known(column)


def _outlasts(columns: Columns, code: int, title: int) -> bool:
    """Whether titles follow one another in time under this code, as when a product is renamed."""
    codes, titles = columns.table.codes, len(columns.distinct(title))
    if not (titles > len(columns.distinct(code)) > titles / 2 and columns.determines(title, code)):
        return False
    spans = pd.Series(columns.days).groupby([codes[:, code], codes[:, title]]).agg(["min", "max"]).sort_values("min")
    return not (spans["min"] <= spans["max"].groupby(level=0).shift()).any()


def take_product(columns: Columns) -> None:
    """If no column gets the role, the table has a column for each product, or only one product."""
    if columns.named(Role.PRODUCT):
        return
    _pass_over_rounded_ids(columns)
    named = _are_keys(columns, Meaning.PRODUCT)
    if (best := _best_named(columns, Meaning.PRODUCT, named)) is not None:
        rivals = [c for c in named if not (_are_alike(columns, best, c) or columns.is_line_id(c))]
        rivals += [
            c for c in columns.free() if c not in named and _may_be_a_code(columns, c) and _outlasts(columns, c, best)
        ]
        if rivals:
            readings = each_as(columns, [best, *rivals], "names the product", "product_column")
            raise doubt(columns, f"{columns.listed([best, *rivals])} could each name the product.", readings)
        columns.roles[best] = Role.PRODUCT
        return

    offered = [c for c in columns.free() if columns.meaning(c) in _MAY_NAME_PRODUCTS or not columns.is_known(c)]
    offered = [c for c in offered if columns.could_be_key(c) or c in named]
    is_one_series = columns.options.sales_column and not columns.repeats(columns.keys())
    if offered and not is_one_series:
        offered.sort(key=lambda c: (columns.meaning(c) is not Meaning.PRODUCT, columns.is_numeric(c)))
        readings = each_as(columns, offered, "names the product", "product_column")
        readings["no column names a product"] = ignoring(columns, [c for c in offered if not columns.is_numeric(c)])
        if not all(map(columns.is_numeric, offered)) or not columns.options.count_rows:
            raise doubt(columns, NO_PRODUCT, readings)


def _is_variation(columns: Columns, column: int) -> bool:
    """It is named like a size; or some products never have it, and the others always do."""
    if set(hint(columns.names[column]).words) & {"size", "variant", "variation", "variations"}:
        return True
    has, products = columns.table.codes[:, column] != 0, columns.key(columns.named(Role.PRODUCT))
    return bool(not has.all() and not np.isin(products[~has], products[has]).any())


def check_what_is_added_up(columns: Columns, is_asking: bool) -> None:
    """A column of a few unknown words may tell sizes apart, or sales from other rows, in any language.

    Whoever named the product or the units has seen such a column, unless a question `is_asking` on their behalf.
    """
    options, keys = columns.options, columns.keys()
    is_settled = options.all_rows or (not is_asking and (options.product_column or options.sales_column))
    filtered = filtered_columns(columns.table, options.where or [])
    for column in [column for column in columns.free() if column not in filtered and not columns.is_numeric(column)]:
        if columns.groups([*keys, column]) == columns.groups(keys) or columns.is_line_id(column):
            continue
        name, meaning, values = columns.names[column], columns.meaning(column), sorted(columns.table.texts(column))
        is_unknown = not columns.is_known(column) and meaning not in _NO_KINDS
        is_size = (is_unknown or meaning is Meaning.LABEL) and _is_variation(columns, column)
        is_a_kind = is_unknown or ("type" in hint(name).words and meaning is not Meaning.ATTRIBUTE)
        if not (is_size or (is_a_kind and len(values) <= _FEW_WORDS and not is_settled)):
            continue
        readings: Readings = {f"all rows are sales, whatever their '{name}'": ignoring(columns, [column])}
        if not columns.named(Role.STORE):
            readings[f"each '{name}' gets its own order"] = {"store_column": name}
        for value in () if is_size else values:
            readings[f"only '{value}' rows are sales"] = options.also_where(f"{name}={value}")
        raise doubt(columns, f"'{name}' may tell sizes or places apart, or sales from other rows.", readings)


def _has_cents(values: np.ndarray) -> bool:
    values = values[~np.isnan(values)]
    return bool((values % 1).any()) and np.allclose(values * 100, np.round(values * 100), atol=1e-3)


def _are_equal(columns: Columns, first: int, second: int) -> bool:
    values = columns.table.rough([first, second])
    return np.array_equal(values[:, 0], values[:, 1], equal_nan=True)


def _named_quantity(columns: Columns, numeric: list[int]) -> int | None:
    """A name such as 'Sales' or 'Total' may as well be money, so every unknown column competes with it."""
    quantities = [column for column in numeric if columns.meaning(column) is Meaning.QUANTITY]
    amounts = [column for column in numeric if columns.meaning(column) is Meaning.AMOUNT]
    best = next(filter(columns.is_known, quantities or amounts), None)
    if best is None or columns.is_per_order(best):
        return None
    words, rivals = set(hint(columns.names[best]).words), quantities or amounts
    if not quantities and not words <= {"y", "target", "value"}:
        if words & {"amount", "total", "net"} or _has_cents(columns.numbers(best)):
            return None
        rivals = [column for column in numeric if column in amounts or not columns.is_known(column)]
    return best if all(_are_equal(columns, best, rival) for rival in rivals) else None


def possible_quantities(columns: Columns) -> list[int]:
    """The columns of numbers that no whole known name gives another role, the likeliest first."""
    numeric = [column for column in columns.free() if columns.is_numeric(column) and columns.names[column]]
    numeric = [c for c in numeric if columns.meaning(c) in SOLD or not columns.is_known(c)]
    return sorted(numeric, key=lambda c: (columns.meaning(c) is not Meaning.QUANTITY, columns.meaning(c) not in SOLD))


def take_quantity(columns: Columns, other_readings: Readings | None = None) -> None:
    """If no column gets the role, each row is one unit."""
    if columns.named(Role.QUANTITY) or columns.options.count_rows:
        return
    numeric, several_a_day = possible_quantities(columns), columns.repeats(columns.keys())
    best = _named_quantity(columns, numeric)
    if best is not None and not other_readings:
        columns.roles[best] = Role.QUANTITY
        return
    if not numeric and several_a_day:
        return
    offered = numeric or [column for column in columns.free(Meaning.MONEY) if columns.is_numeric(column)]
    readings = each_as(columns, offered, "holds the units sold", "sales_column") | (other_readings or {})
    if several_a_day or not numeric:
        readings["each row is one unit"] = {"count_rows": True}
    if len(offered) > 1:
        raise doubt(columns, f"{columns.listed(offered)} could each hold the units sold.", readings)
    raise doubt(columns, "no column is known to hold the units sold, and not money or a measurement.", readings)


def take_the_rest(columns: Columns) -> None:
    for column in (column for column in columns.table.columns if column not in columns.roles):
        meaning = columns.meaning(column)
        role = ROLE_OF.get(meaning, Role.UNUSED) if meaning and columns.is_known(column) else Role.UNUSED
        if meaning is Meaning.AMOUNT and columns.is_numeric(column):
            role = Role.MONEY
        elif role is Role.UNUSED and meaning in (None, Meaning.LABEL, Meaning.LINE_ID) and columns.repeats([]):
            role = Role.LINE_ID if columns.is_line_id(column) else role
        columns.roles[column] = role
