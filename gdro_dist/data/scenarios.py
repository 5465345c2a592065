"""Ready scenarios from a table, and costs per product."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gdro_dist.data.layouts import PRODUCT_NAMES, SALES_NAMES
from gdro_dist.data.options import ReadOptions
from gdro_dist.errors import InputError, notice
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.table import Table, is_total, read_table
from gdro_dist.tables.values import read_numbers

_CONTEXT_NAMES = ["context", "contextid", "date", "ds", "period", "day"]
_SAMPLE_NAMES = ["sample", "sampleid", "scenario", "scenarioid", "path", "draw", "", "unnamed0"]


@dataclass(frozen=True)
class ScenarioTable:
    values: np.ndarray  # [B, M, D]
    contexts: list[str]
    columns: list[str]
    weights: np.ndarray | None = None  # [B, M], where the table gives probabilities


def _natural(labels: list[str]) -> np.ndarray:
    """Each label's rank: as numbers if they all are, else as text."""
    try:
        keys: list[Any] = [float(label) for label in labels]
    except ValueError:
        keys = labels
    return np.argsort(np.argsort(np.array(keys), kind="stable"))


def _filled(table: Table, columns: list[int], decimal: str | None) -> np.ndarray:
    values = read_numbers(table, columns, decimal)
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f"{table.place(row, columns[column])} is empty. Fill it in or remove the row.")
    return values


def _axis(table: Table, columns: list[int]) -> tuple[list[str], np.ndarray]:
    """The sorted labels of a key column, and each row's place among them."""
    labels, label_of = table.labels(columns)
    rank = _natural(labels)
    return [labels[index] for index in rank.argsort()], rank[label_of]


def read_scenarios(source: Any, **options: Any) -> ScenarioTable:
    """Scenarios from a file or DataFrame with columns (context, sample, one per coordinate).

    The first two are optional, and the long form (context, sample, product, value) is read too. Contexts
    are sorted by name, as numbers if they all are. `options` are encoding, sheet and decimal.
    """
    settings = ReadOptions.parse(options)
    table = read_table(source, settings.encoding, settings.sheet)
    context, sample = table.find(_CONTEXT_NAMES)[:1], table.find(_SAMPLE_NAMES)[:1]
    product, value = table.find(PRODUCT_NAMES)[:1], table.find(SALES_NAMES)[:1]
    if context + sample:
        table = table.without_footers(
            ~table.where((context + sample)[0], is_total) & (table.codes[:, -1] != 0), (context + sample)[0]
        )
    contexts, context_of = _axis(table, context)
    if product and value and sample:
        names, product_of = _axis(table, product)
        values = _filled(table, value, settings.decimal)
    else:
        columns = [column for column in range(len(table.header)) if column not in context + sample]
        if texts := [column for column in columns if table.share(column, looks_numeric) == 0]:
            notice(
                f"{table.source}: these columns were not used: {', '.join(table.names[column] for column in texts)}."
            )
            columns = [column for column in columns if column not in texts]
        if not columns or (not context and not sample and any("." in n and looks_numeric(n) for n in table.names)):
            raise InputError(f"{table.source} needs a header: context, sample, and a name for each column of values.")
        names, product_of = [table.names[column] for column in columns], np.zeros_like(context_of)
        values = _filled(table, columns, settings.decimal)
    sample_of = _axis(table, sample)[1] if sample else np.arange(len(values))
    order = np.lexsort((product_of, sample_of, context_of))
    keys = np.stack([context_of, sample_of, product_of], 1)[order]
    for row in order[1:][(keys[1:] == keys[:-1]).all(1)][:1]:
        raise InputError(f"{table.source}, row {table.lines[row]}: this context and sample appear twice. Remove one.")
    per_sample, counts = len(names) // values.shape[1], np.bincount(context_of)
    complete = len(values) % per_sample == 0 and (keys[:, 2].reshape(-1, per_sample) == np.arange(per_sample)).all()
    if not complete:
        raise InputError(f"{table.source}: some samples lack a product. Give every product in every sample.")
    if counts.min() != counts.max():
        raise InputError(
            f"{table.source}: context '{contexts[counts.argmin()]}' has {counts.min() // per_sample} samples but "
            f"'{contexts[counts.argmax()]}' has {counts.max() // per_sample}. Give every context the same number."
        )
    return ScenarioTable(values[order].reshape(len(contexts), -1, len(names)), contexts, names)


def read_costs(
    source: Any, products: list[str], defaults: dict[str, float | None], options: ReadOptions
) -> dict[str, np.ndarray]:
    """Underage, overage and size [S] from a table with a row per product; `defaults` fill what it leaves out."""
    table = read_table(source, options.encoding)
    key = table.find(PRODUCT_NAMES)[:1] or [0]
    labels, label_of = table.labels(key)
    if len(labels) < len(label_of):
        raise InputError(f"{table.source} lists '{labels[np.bincount(label_of).argmax()]}' twice. Keep one row.")
    exact, folded = (
        {name: row for row, name in enumerate(labels)},
        {n.casefold(): row for row, n in enumerate(labels)},
    )
    rows = np.array([exact.get(name, folded.get(name.casefold(), -1)) for name in products])
    columns = {name: found[0] for name in defaults if (found := table.find([name, f"{name}cost", f"{name}s"]))}
    if not columns:
        raise InputError(f"{table.source} needs the columns product, underage and overage, and may have size.")
    values = read_numbers(table, list(columns.values()), options.decimal)
    for row, column in np.argwhere(values <= 0)[:1]:
        raise InputError(f"{table.place(row, list(columns.values())[column])} must be above 0.")
    if unused := sorted(set(range(len(labels))) - set(rows)):
        notice(f"{table.source}: {len(unused)} product(s), such as '{labels[unused[0]]}', are not in the sales.")
    costs = {}
    for name, default in defaults.items():
        listed = values[:, list(columns).index(name)] if name in columns else np.full(len(labels), np.nan)
        own = np.where(rows < 0, np.nan, listed[rows])
        if default is None and np.isnan(own).any():
            product = products[int(np.isnan(own).argmax())]
            raise InputError(f"{table.source} has no {name} for '{product}'. Add it, or pass --{name} as the default.")
        costs[name] = np.where(np.isnan(own), default or np.nan, own)
    return costs
