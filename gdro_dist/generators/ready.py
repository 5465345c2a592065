"""Ready scenarios as people hold them: arrays, forecasts, tables and labelled arrays."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.tensors import as_floats
from gdro_dist.tables.labels import Labels, aligned, as_pandas, by_name, is_pandas, names_in, names_of, positions
from gdro_dist.tables.meanings import Meaning, hint
from gdro_dist.transport.divergence import MAX_POINTS

_SAMPLE_AXES = {
    "chain",
    "draw",
    "sample",
    "scenario",
    "member",
    "ensemble",
    "realization",
    "simulation",
    "path",
    "number",
}
_CONTEXT_AXES = ("context", "origin", "date", "time", "timestamp", "ds", "day", "period")
_QUANTILE = re.compile(r"(.*)_q(0?\.\d+)")  # how darts names a component's quantile


def _from_quantiles(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Quantiles [..., K] as scenarios [M, ...]."""
    from gdro_dist.tables.quantiles import scenarios_from_quantiles

    if len(levels) < 2:
        raise InputError("The forecast has one quantile, which gives no spread. Predict several, or samples.")
    ordered = values.reshape(1, -1, len(levels))[..., np.argsort(levels)]
    return scenarios_from_quantiles(ordered, sorted(levels), "The forecast")[0].reshape(-1, *values.shape[:-1])


def _of_darts(series: Any) -> tuple[np.ndarray, list[str] | None]:
    """Scenarios [M, time, component], and the components' names."""
    values, names = series.all_values(), [str(name) for name in getattr(series, "components", ())]
    quantiles = [_QUANTILE.fullmatch(name) for name in names]
    if values.shape[2] == 1 and names and all(quantiles):
        names, levels = (list(dict.fromkeys(match[part] for match in quantiles if match)) for part in (1, 2))
        order = [list(series.components).index(f"{name}_q{level}") for name in names for level in levels]
        table = values[:, order, 0].reshape(len(values), len(names), len(levels))
        values = np.moveaxis(_from_quantiles(table, list(map(float, levels))), 0, 2)
    return np.moveaxis(values, 2, 0), names if names != [str(number) for number in range(len(names))] else None


def _of_gluonts(forecast: Any) -> np.ndarray:
    if hasattr(forecast, "samples"):
        return forecast.samples
    levels = {row: float(key) for row, key in enumerate(forecast.forecast_keys) if key != "mean"}
    quantiles = np.moveaxis(forecast.forecast_array[list(levels)], 0, -1)
    return _from_quantiles(quantiles, list(levels.values()))


def forecast_samples(forecasts: Any) -> tuple[Any, Labels]:
    """As an array [B, M, ...]. Anything that is no forecast is returned as it is."""
    forecasts = list(forecasts) if isinstance(forecasts, Iterator) else forecasts
    several = forecasts if isinstance(forecasts, list | tuple) and forecasts else [forecasts]
    if all(hasattr(series, "all_values") for series in several):
        clouds, names = zip(*map(_of_darts, several))
        if not all(names) or all(len(listed) == 1 for listed in names):  # each series may be another product's
            return list(clouds), Labels(None, names[0] if len(set(map(str, names))) == 1 else None)
        orders = (positions(names[0], listed, "A forecast's components", "those of the first") for listed in names)
        return [cloud[..., order] for cloud, order in zip(clouds, orders)], Labels(None, names[0])
    if all(hasattr(forecast, "samples") or hasattr(forecast, "forecast_keys") for forecast in several):
        items = [getattr(forecast, "item_id", None) for forecast in several]
        are_named = None not in items and len(set(items)) == len(items)
        return list(map(_of_gluonts, several)), Labels(items if are_named else None)
    return forecasts, Labels()


@dataclass(frozen=True)
class Ready:
    scenarios: Tensor  # [B, M, ...]
    weights: Any = None
    labels: Labels = Labels()
    samples: list[Any] | None = None  # their names
    lines: np.ndarray | None = None  # [B, M], the row of the table that each came from, counted from 1
    index: Any = None  # of that table, if it is a DataFrame

    def ordered(self, weights: Any) -> Any:
        """Probabilities by name, or in the order of the rows as they were given, in the order of `scenarios`."""
        weights = as_pandas(weights)
        if is_pandas(weights) and weights.ndim == 2:
            if names_of(weights.index) and self.labels.contexts:
                weights = weights.take(positions(self.labels.contexts, list(weights.index), "weights", "the scenarios"))
                return aligned(weights, self.samples, "weights")
        elif is_pandas(weights) and self.index is not None and Counter(weights.index) == Counter(self.index):
            weights = weights.to_numpy()[positions(list(self.index), list(weights.index), "weights", "the rows")]
        if names_in(weights) and (wanted := self.samples or (self.index is not None and list(self.index))):
            return aligned(weights, wanted, "weights")
        values = as_floats(by_name(weights)[1], "weights")
        if self.lines is None:
            return values
        if self.index is not None and values.shape == (len(self.index),):
            return values[self.lines - 1]
        if values.shape not in (self.lines.shape, self.lines.shape[1:]):
            return values
        rows, columns = self.lines.min(1).argsort().argsort(), self.lines.argsort(1).argsort(1)
        return values.expand(self.lines.shape)[rows[:, None], columns]


def _from_named_axes(array: Any, count: int | None) -> Ready:
    """An xarray by what its dimensions are called. Chains and draws are both samples."""
    if hasattr(array, "data_vars"):
        if len(array.data_vars) != 1:
            raise InputError(f"The Dataset has the variables {', '.join(map(str, array.data_vars))}. Pass one of them.")
        array = next(iter(array.data_vars.values()))
    axes = {str(name).lower().removesuffix("s") if name != "ds" else "ds": name for name in array.dims}
    samples = [name for key, name in axes.items() if key in _SAMPLE_AXES]
    context = [axes[key] for key in _CONTEXT_AXES if key in axes][:1]
    if not samples:
        if array.ndim < 3:
            raise InputError(f"None of the dimensions {list(array.dims)} is one of samples. Rename that one 'sample'.")
        context, samples = list(array.dims[:1]), list(array.dims[1:2])
    rest = [name for name in array.dims if name not in samples + context]
    if not context and count is not None and count > 1:
        context = [name for name in rest if array.sizes[name] == count][:1]
        rest = [name for name in rest if name not in context]
    values = array.transpose(*context, *samples, *rest).to_numpy()
    shape = [array.sizes[name] for name in rest] or [1]
    values = values.reshape(array.sizes[context[0]] if context else 1, -1, *shape)
    named = [
        names_of(array.indexes[axes[0]]) if len(axes) == 1 and axes[0] in array.indexes else None
        for axes in (context, rest, samples)
    ]
    return Ready(values, None, Labels(*named[:2]), named[2])


def _from_repetitions(frame: Any) -> tuple[Any, Labels] | None:
    """statsmodels' simulations have a row per period, and a column per variable and repetition."""
    if frame.columns.nlevels != 2 or names_of(frame.columns.unique(1)) is not None:
        return None
    variables = list(frame.columns.unique(0))
    return np.stack([frame[name].to_numpy() for name in variables], 2), Labels(names_of(frame.index), variables)


def _with_named_levels(frame: Any) -> Any:
    """A two-level row index is a context and a sample. The level that only counts is the sample, whatever its name."""
    names, levels = list(frame.index.names), frame.index.levels
    keys = (Meaning.PRODUCT, Meaning.STORE, Meaning.LABEL)
    if any(name is not None and (hint(str(name)).meaning in keys or name in ("chain", "draw")) for name in names):
        return frame
    counting = [number for number in (1, 0) if levels[number].dtype.kind in "iu" and names[number] not in _CONTEXT_AXES]
    counting.sort(key=lambda number: names[number] not in _SAMPLE_AXES | {"repetition"})
    return frame.rename_axis(["context", "sample"][:: 2 * counting[0] - 1]) if counting else frame


def _from_table(source: Any, count: int | None) -> Ready:
    from gdro_dist.tables.scenarios import ScenarioTable, read_scenarios  # pandas is slow to import

    index = source.index if is_pandas(source) else None
    if index is not None:
        source = source.to_frame(source.name if source.name is not None else 0) if source.ndim == 1 else source
        if (repeated := _from_repetitions(source)) is not None:
            return Ready(repeated[0], None, repeated[1])
        if index.names == [None] and index.inferred_type in ("datetime64", "period", "date"):
            source = source.rename_axis("date")
        source = _with_named_levels(source) if index.nlevels == 2 else source
    table = source if isinstance(source, ScenarioTable) else read_scenarios(source)
    columns = None if table.columns in (["value"], [str(n) for n in range(len(table.columns))]) else table.columns
    values: Any = table.values
    if table.is_history and table.lines is not None and count != len(table.contexts):
        notice(
            f"The table has one row for each of {len(table.contexts)} dates, so its rows were taken as the samples of "
            "one context. If each row is a context of its own, call that column 'context'."
        )
        return Ready(values.swapaxes(0, 1), None, Labels(None, columns), table.contexts, table.lines.T, index)
    labels = Labels(table.contexts if len(table.contexts) > 1 or any(table.contexts) else None, columns, table.cutoffs)
    lines = None if table is source else table.lines  # a table that was read already is in the order that it shows
    return Ready(values, table.weights, labels, table.samples, lines, index)


def read_ready(nominal: Any, count: int | None) -> Ready:
    """`count` is the number of contexts, where the other arguments tell it."""
    nominal, labels = forecast_samples(nominal)
    if type(nominal).__module__.startswith("xarray"):
        ready = _from_named_axes(nominal, count)
    elif isinstance(nominal, str | os.PathLike) or hasattr(nominal, "columns") or is_pandas(nominal):
        ready = _from_table(nominal, count)
    else:
        ready = Ready(nominal, None, labels)
    scenarios = as_floats(ready.scenarios, "scenarios").detach()
    if scenarios.ndim < 3 or 0 in scenarios.shape:
        raise InputError(
            f"Ready scenarios must be [contexts, samples, D], got {list(scenarios.shape)}. "
            "For one context, use scenarios[None]."
        )
    if scenarios.shape[1] > MAX_POINTS:
        raise InputError(f"A context may have at most {MAX_POINTS} scenarios, got {scenarios.shape[1]}. Subsample.")
    return replace(ready, scenarios=scenarios)
