"""Ready scenarios from a table: another forecaster's samples or quantiles."""

import contextlib
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.dates import looks_like_date, read_dates
from gdro_dist.tables.meanings import Meaning, hint, rank
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.opening import read_table
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.quantiles import quantile_columns, scenarios_from_quantiles
from gdro_dist.tables.table import Table, is_total
from gdro_dist.tables.values import filled_numbers, read_feature

_CONTEXT_NAMES = ["context", "contextid", "date", "ds", "period", "day", "timestamp", "datetime"]
_SAMPLE_NAMES = ["sample", "sampleid", "scenario", "scenarioid", "path", "draw", "simulation"]
_SAMPLE_NAMES += ["repetition", "replication", "", "unnamed0"]
_WEIGHT_NAMES = ["probability", "probabilities", "prob", "weight", "weights", "likelihood"]
_NUMBERED_SAMPLE = re.compile(r"(?i)(?:.*[-_ ])?(?:sample|scenario|path|draw|sim|simulation)[-_ .]?\d+|\d+")


@dataclass(frozen=True)
class ScenarioTable:
    values: np.ndarray  # [B, M, D]
    contexts: list[str]
    columns: list[str]
    weights: np.ndarray | None = None  # [B, M], where the table gives probabilities
    is_history: bool = False  # a row per date, which may as well be the samples of one context
    samples: list[str] | None = None  # their labels, where the table has any
    lines: np.ndarray | None = None  # [B, M], where each sample stands in the table
    cutoffs: list[str] | None = None  # when each context was forecast


def _natural(labels: list[str]) -> np.ndarray:
    """Each label's rank: as numbers or dates if they all are, else as text."""
    try:
        keys: list[Any] = [float(label) for label in labels]
    except ValueError:
        keys = labels
        if len(labels) > 1 and all(map(looks_like_date, labels)):
            with contextlib.suppress(InputError):
                keys = list(zip(read_dates(labels, str, None).astype(str), labels))
                keys = [" ".join(pair) for pair in keys]
    return np.argsort(np.argsort(np.array(keys), kind="stable"))


def _axis(table: Table, columns: list[int]) -> tuple[list[str], np.ndarray]:
    """The sorted labels of a key column, and each row's place among them."""
    labels, label_of = table.labels(columns)
    places = _natural(labels)
    return [labels[index] for index in places.argsort()], places[label_of]


def _series_columns(table: Table, taken: list[int], options: ReadOptions) -> list[int]:
    """The product's column and the store's, if the table has a row per product."""
    hints = {c: hint(name) for c, name in enumerate(table.names) if c not in taken and not re.search(r"\d", name)}

    def likeliest(*meanings: Meaning) -> list[int]:
        named = [column for column, guess in hints.items() if guess.meaning in meanings and guess.is_plain]
        return sorted(named, key=lambda column: rank(table.names[column], meanings[0]))[:1]

    product = table.find([], options.product_column) or likeliest(Meaning.PRODUCT, Meaning.LABEL)
    return product + (table.find([], options.store_column) or likeliest(Meaning.STORE))


def _value_column(table: Table, numeric: list[int], options: ReadOptions) -> list[int]:
    named = [column for column in numeric if hint(table.names[column]).meaning in (Meaning.QUANTITY, Meaning.AMOUNT)]
    fitting = table.find([], options.sales_column) or (numeric if len(numeric) == 1 else named)
    if len(fitting) != 1 or (len(numeric) > 1 and table.names[fitting[0]] == "y" and not options.sales_column):
        raise InputError(
            f"{table.source} has a row per product, and several columns could hold its samples: "
            f"{', '.join(table.names[column] for column in numeric[:8])}. Choose one with --sales-column."
        )
    return fitting


def _cube(table: Table, axes: list[np.ndarray], values: np.ndarray, contexts: list[str]) -> np.ndarray:
    """Rows [N, ...] as [contexts, samples, products, ...], given each row's context, sample and product."""
    order = np.lexsort(axes[::-1])
    keys, products = np.stack(axes, 1)[order], axes[2].max() + 1
    for row in order[1:][(keys[1:] == keys[:-1]).all(1)][:1]:
        raise InputError(f"{table.source}, row {table.lines[row]}: this context and sample appear twice. Remove one.")
    if len(keys) % products or (keys[:, 2].reshape(-1, products) != np.arange(products)).any():
        raise InputError(f"{table.source}: some samples lack a product. Give every product in every sample.")
    counts = np.bincount(axes[0]) // products
    if counts.min() != counts.max():
        raise InputError(
            f"{table.source}: context '{contexts[counts.argmin()]}' has {counts.min()} samples but "
            f"'{contexts[counts.argmax()]}' has {counts.max()}. Give every context the same number."
        )
    return values[order].reshape(len(contexts), counts[0], products, *values.shape[1:])


def read_scenarios(source: Any, **options: Any) -> ScenarioTable:
    """Scenarios from a file or DataFrame, with `values` [B, M, D], `contexts`, `columns` and `weights`.

    The columns are (context, sample, one per coordinate), of which the first two are optional; or (context, sample,
    product, value), as statsforecast writes; or a row per product, with a column per sample or per quantile.
    A column of probabilities weights the samples. `options` are those of `read_sales` that apply.

    source: a path, or a DataFrame.

    >>> table = pd.DataFrame({"sample": [0, 1], "bread": [10, 20], "probability": [0.9, 0.1]})
    >>> gd.read_scenarios(table).weights
    array([[0.9, 0.1]])
    """
    settings = ReadOptions.parse(options)
    table, roles = _roles(read_table(source, settings.encoding, settings.sheet), settings)
    scenarios = (_from_columns if roles.levels or roles.across else _from_rows)(table, roles, settings)
    if len(roles.context) < 2:
        return scenarios
    (dates, date_of), (cutoffs, cutoff_of) = (table.labels([column]) for column in roles.context)
    first = np.unique(_contexts(table, roles)[1], return_index=True)[1]
    dates, cutoffs = [dates[row] for row in date_of[first]], [cutoffs[row] for row in cutoff_of[first]]
    return replace(scenarios, contexts=dates, cutoffs=cutoffs)


@dataclass(frozen=True)
class _Roles:
    """The columns of each role. A role that the table lacks has none."""

    context: list[int]
    sample: list[int]
    weight: list[int]
    series: list[int]
    numeric: list[int]
    levels: dict[int, float]  # columns of quantiles
    across: list[int]  # columns that are one sample each


def _roles(table: Table, settings: ReadOptions) -> tuple[Table, _Roles]:
    """The table without its footers, and what each column is."""
    context, sample = table.find(_CONTEXT_NAMES, settings.date_column)[:1], table.find(_SAMPLE_NAMES)[:1]
    sample = sample and table.find(["chain"])[:1] + sample  # a posterior's draws are numbered within each chain
    context += table.find(["cutoff"]) if context else []
    weight = table.find(_WEIGHT_NAMES)[:1]
    table = _without_totals(table, context + sample)
    series = _series_columns(table, context + sample + weight, settings)
    table = _without_totals(table, series)
    rest = [column for column in table.columns if column not in context + sample + weight + series]
    numeric = [column for column in rest if table.share(column, looks_numeric) != 0]
    levels = quantile_columns(table, numeric, settings.sales_column)
    across = [column for column in numeric if _NUMBERED_SAMPLE.fullmatch(table.names[column])]
    if len(across) < max(2, len(numeric) - 1) or (not series and table.names[across[0]].isdigit()):
        across = []
    if (levels or across) and not series:  # the products' names are in whatever text there is
        series = [column for column in [*rest, *sample] if table.share(column, looks_numeric) == 0][:1]
    may_be_a_coordinate = series and not (levels or across) and len(numeric) > 1
    if may_be_a_coordinate and table.share(series[0], looks_numeric) > 0:
        is_wide = not sample or len(table.labels(context + sample)[0]) == len(table.codes)
        series, numeric = ([], sorted(numeric + series)) if is_wide else (series, numeric)
    if unused := [table.names[column] for column in rest if column not in numeric + series]:
        notice(f"{table.source}: these columns were not used: {', '.join(unused)}.")
    if not numeric or (not (context or sample or levels) and any("." in n and looks_numeric(n) for n in table.names)):
        raise InputError(f"{table.source} needs a header: context, sample, and a name for each column of values.")
    return table, _Roles(context, sample, weight, series, numeric, levels, across)


def _contexts(table: Table, roles: _Roles) -> tuple[list[str], np.ndarray]:
    """As `_axis`. A date that was forecast from several cutoffs is several contexts, in the order of those."""
    labels, places = _axis(table, roles.context[:1])
    if len(roles.context) < 2:
        return labels, places
    pairs, places = np.unique(_axis(table, roles.context[1:])[1] * len(labels) + places, return_inverse=True)
    return [labels[pair % len(labels)] for pair in pairs], places


def _without_totals(table: Table, keys: list[int]) -> Table:
    if not keys:
        return table
    return table.without_footers(~table.where(keys[0], is_total) & (table.codes[:, -1] != 0), keys[0])


def _from_columns(table: Table, roles: _Roles, settings: ReadOptions) -> ScenarioTable:
    """A row per context and product, with a column per sample or per quantile."""
    (contexts, context_of), (names, product_of) = _contexts(table, roles), _axis(table, roles.series)
    values = filled_numbers(table, list(roles.levels) or roles.across, settings.decimal)
    cube = _cube(table, [context_of, 0 * context_of, product_of], values, contexts)[:, 0]
    levels = list(roles.levels.values())
    scenarios = scenarios_from_quantiles(cube, levels, table.source) if levels else cube.swapaxes(1, 2)
    return ScenarioTable(np.ascontiguousarray(scenarios), contexts, names if roles.series else ["value"])


def _from_rows(table: Table, roles: _Roles, settings: ReadOptions) -> ScenarioTable:
    """A row per sample, or per sample and product."""
    sample, series = roles.sample, roles.series
    (contexts, context_of), (names, product_of) = _contexts(table, roles), _axis(table, series)
    columns = _value_column(table, roles.numeric, settings) if series else roles.numeric
    names = names if series else [table.names[column] for column in columns]
    is_index = sample and series and len(_axis(table, sample)[0]) == len(table.codes)
    place = pd.Series(context_of).groupby([context_of, product_of]).cumcount().to_numpy()
    axes = [context_of, _axis(table, sample)[1] if sample and not is_index else place, product_of]
    cube = _cube(table, axes, filled_numbers(table, columns, settings.decimal), contexts)
    weights = _weights(table, roles.weight[0], axes, contexts, settings.decimal) if roles.weight else None
    is_dated = bool(roles.context) and "context" not in table.names[roles.context[0]].lower()
    is_history = is_dated and not sample and weights is None and cube.shape[1] == 1 < len(cube)
    labels = _axis(table, sample)[0] if sample and not is_index else []
    places = labels if len(labels) == cube.shape[1] else None, _cube(table, axes, table.lines, contexts).min(2)
    return ScenarioTable(cube.reshape(*cube.shape[:2], -1), contexts, names, weights, is_history, *places)


def _weights(table: Table, column: int, axes: list[np.ndarray], contexts: list[str], decimal: str | None) -> np.ndarray:
    values = _cube(table, axes, read_feature(table, column, decimal).astype(float).round(7), contexts)
    if not (values >= 0).all() or (values != values[..., :1]).any() or not values.sum(1).all():
        raise InputError(f"{table.source}: '{table.names[column]}' must be one number of at least 0 for each sample.")
    if not np.allclose(values[..., 0].sum(1), 1, atol=1e-3):
        if "weight" in (name := table.names[column]).lower():
            raise InputError(
                f"{table.source}: '{name}' does not sum to 1, so it may be the samples' weights or an outcome. "
                "Call it 'probability' if it is the first, and give it another name if it is the second."
            )
        notice(f"{table.source}: '{name}' was scaled to sum to 1.")
    return values[..., 0] / values[..., :1].sum(1)
