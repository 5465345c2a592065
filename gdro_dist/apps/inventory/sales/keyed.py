"""Side tables, such as costs and stock, whose rows belong to the series of a sales history."""

import itertools

import numpy as np

from gdro_dist.core.errors import InputError
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, column_key

_KEYS = (Meaning.PRODUCT, Meaning.STORE, Meaning.LABEL, Meaning.GROUP)


def match_series(
    table: Table, products: list[str], options: ReadOptions, skip: tuple[int, ...] = ()
) -> tuple[list[int], list[str], np.ndarray, np.ndarray] | None:
    """The key columns that name most of the series, their labels, each row's label, and each series' (−1 if none).

    A table without stores serves a product in every store, and one without products a whole store.
    """
    given = {column_key(name) for name in (options.product_column, options.store_column) if name}
    columns = [
        column
        for column, name in enumerate(table.names)
        if column not in skip
        and (
            hint(name).meaning in _KEYS
            or column_key(name) in given
            or not name
            or table.share(column, looks_numeric) < 0.5
        )
    ][:8]
    parts = [products, *zip(*(name.rpartition("/")[::2] if "/" in name else ("", "") for name in products))]
    best, score = None, (0, 0.0)
    for keys in [*([column] for column in columns), *map(list, itertools.permutations(columns, 2))]:
        labels, label_of = table.labels(keys)
        exact, folded = (
            {label: n for n, label in enumerate(labels)},
            {label.casefold(): n for n, label in enumerate(labels)},
        )
        is_store = [hint(table.names[column]).meaning is Meaning.STORE for column in keys]
        for part, names in enumerate(parts if len(keys) == 1 else parts[:1]):
            if (
                (part == 1 and is_store[0])
                or (part == 2 and not is_store[0])
                or (len(keys) == 2 and is_store == [True, False])
            ):
                continue
            found = np.array([exact.get(name, folded.get(name.casefold(), -1)) if name else -1 for name in names])
            own = (int((found >= 0).sum()), len(set(found)) - part / 4)
            # Rows that name a store each are not meant for the product's other stores.
            by_store = part == 1 and any(hint(table.names[c]).meaning is Meaning.STORE for c in columns)
            if (
                own > score
                and own[0]
                and not (by_store and score[0])
                and not (part == 2 and len(columns) > 1 and score[0])
            ) or (
                len(keys) == 2
                and own[0]
                and best is not None
                and len(best[0]) == 1
                and is_store[1]
                and "/" in products[0]
            ):
                best, score = (keys, labels, label_of, found), own
    return best


def rows_of(table: Table, products: list[str], options: ReadOptions) -> tuple[list[int], np.ndarray, list[str]]:
    """For a table with a row per series: its key columns, each series' row (−1 if none), and its other labels."""
    matched = match_series(table, products, options)
    if matched is None:
        raise InputError(
            f"{table.source} names none of the products of the sales, such as '{products[0]}'. Use their names."
        )
    keys, labels, label_of, found = matched
    if len(labels) < len(label_of):
        raise InputError(f"{table.source} lists '{labels[np.bincount(label_of).argmax()]}' twice. Keep one row.")
    return keys, found, [labels[row] for row in sorted(set(range(len(labels))) - set(found))]
