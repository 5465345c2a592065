"""Ready scenarios as people hold them: arrays, forecasts, tables and labelled arrays."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from gdro_dist.errors import InputError, notice
from gdro_dist.generators.forecasts import forecast_samples
from gdro_dist.labels import Labels, is_pandas, names_of
from gdro_dist.tensors import as_floats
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


@dataclass(frozen=True)
class Ready:
    scenarios: Tensor  # [B, M, ...]
    weights: Any = None
    labels: Labels = Labels()


def _from_named_axes(array: Any, count: int | None) -> tuple[Any, Labels]:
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
    values = values.reshape(
        array.sizes[context[0]] if context else 1, -1, *([array.sizes[name] for name in rest] or [1])
    )
    named = [
        names_of(array.indexes[own[0]]) if len(own) == 1 and own[0] in array.indexes else None
        for own in (context, rest)
    ]
    return values, Labels(*named)


def _from_repetitions(frame: Any) -> tuple[Any, Labels] | None:
    """statsmodels' simulations have a row per period, and a column per variable and repetition."""
    if frame.columns.nlevels != 2 or names_of(frame.columns.unique(1)) is not None:
        return None
    variables = list(frame.columns.unique(0))
    return np.stack([frame[name].to_numpy() for name in variables], 2), Labels(names_of(frame.index), variables)


def _from_table(source: Any, count: int | None) -> tuple[Any, Labels, Any]:
    from gdro_dist.tables.scenarios import ScenarioTable, read_scenarios  # pandas is slow to import

    if is_pandas(source):
        source = source.to_frame(source.name if source.name is not None else 0) if source.ndim == 1 else source
        if (found := _from_repetitions(source)) is not None:
            return *found, None
        if source.index.names == [None] and source.index.inferred_type in ("datetime64", "period", "date"):
            source = source.rename_axis("date")
    table = source if isinstance(source, ScenarioTable) else read_scenarios(source)
    columns = None if table.columns in (["value"], [str(n) for n in range(len(table.columns))]) else table.columns
    if table.is_history and count != len(table.contexts):
        notice(
            f"The table has one row for each of {len(table.contexts)} dates, so its rows were taken as the samples of "
            "one context. If each row is a context of its own, call that column 'context'."
        )
        return table.values.swapaxes(0, 1), Labels(None, columns), None
    is_named = len(table.contexts) > 1 or any(table.contexts)
    return table.values, Labels(table.contexts if is_named else None, columns), table.weights


def read_ready(nominal: Any, count: int | None) -> Ready:
    """`count` is the number of contexts, where the other arguments tell it."""
    (nominal, labels), weights = forecast_samples(nominal), None
    if type(nominal).__module__.startswith("xarray"):
        nominal, labels = _from_named_axes(nominal, count)
    elif isinstance(nominal, str | os.PathLike) or hasattr(nominal, "columns") or is_pandas(nominal):
        nominal, labels, weights = _from_table(nominal, count)
    scenarios = as_floats(nominal, "scenarios").detach()
    if scenarios.ndim < 3 or 0 in scenarios.shape:
        raise InputError(
            f"Ready scenarios must be [contexts, samples, D], got {list(scenarios.shape)}. "
            "For one context, use scenarios[None]."
        )
    if scenarios.shape[1] > MAX_POINTS:
        raise InputError(f"A context may have at most {MAX_POINTS} scenarios, got {scenarios.shape[1]}. Subsample.")
    return Ready(scenarios, weights, labels)
