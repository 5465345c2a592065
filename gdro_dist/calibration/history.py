"""Past contexts with their outcomes, matched by name and put in time order."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.api.request import Request, checked
from gdro_dist.calibration.clock import Clock, dated_parts, given_times, overlap_of
from gdro_dist.calibration.tracking import standardised
from gdro_dist.core.errors import InputError, notice, require_count
from gdro_dist.core.tensors import as_floats, choose
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.tables.labels import aligned, as_pandas, is_pandas, names_of, positions

_CUTOFF = re.compile(r"(?i)cut.?off|origin\b|forecast|issue|as.?of|decided")  # in the name of a column of dates


def _as_table(outcomes: Any) -> Any:
    """A frame whose rows' labels are in its index, where the outcomes have names at all."""
    outcomes = as_pandas(outcomes)
    if type(outcomes).__module__.startswith("xarray") and outcomes.ndim <= 2:
        outcomes = outcomes.to_pandas()
    if not is_pandas(outcomes):
        return outcomes
    if outcomes.ndim == 1:
        return outcomes.to_frame(0)
    keys = [name for name, kind in outcomes.dtypes.items() if kind.kind not in "fiub" or str(name).lower() == "context"]
    return outcomes.set_index(keys[0]) if len(keys) == 1 < outcomes.shape[1] else outcomes


def _columns(request: Request) -> dict[Any, list[Any]]:
    """Of contexts that are a frame or dicts."""
    rows = [] if request.rows.contexts is None else request.rows.contexts
    rows = [getattr(row, "fields", row) for row in rows] if isinstance(rows, list) else []
    return {name: [row.get(name) for row in rows] for first in rows[:1] if isinstance(first, Mapping) for name in first}


def _dates_and_cutoffs(request: Request) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Of two dates in a label, the earlier is the cutoff. A column is the rows' dates by its name or by its order."""
    labelled = sorted(dated_parts(request.labels.contexts), key=lambda times: times.astype(int).mean())
    columns = {str(name): times for name, column in _columns(request).items() for times in dated_parts(column)}
    cutoffs = [columns.pop(name) for name in list(columns) if _CUTOFF.search(name)]
    named = [times for name, times in columns.items() if name.casefold() in ("date", "ds")]
    ordered = [times for times in columns.values() if times[0] < times[-1] and (times[1:] >= times[:-1]).all()]
    cutoffs = dated_parts(request.labels.cutoffs) + cutoffs + labelled[:-1]
    return next(iter(labelled[-1:] + named + ordered), None), next(iter(cutoffs), None)


def _times(request: Request, decided: Any, known: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """With a cutoff, a row is decided then and known on its own date. Otherwise it is decided on that date."""
    dates, cutoffs = _dates_and_cutoffs(request)
    times = [dates, None] if cutoffs is None else [cutoffs, dates]
    for place, (name, given) in enumerate({"decided": decided, "known": known}.items()):
        if given is not None:
            is_column = isinstance(given, str)
            values = _columns(request).get(given) if is_column else aligned(given, request.labels.contexts, name)
            times[place] = given_times(values, name, request.count)
            times[1] = dates if place == 0 and dates is not None and times[0].dtype.kind == "M" else times[1]  # type: ignore[union-attr]
    if times[0] is None and times[1] is not None:
        times[0] = np.arange(request.count)
    if times[0] is not None and times[1] is not None and (times[0].dtype.kind == "M") != (times[1].dtype.kind == "M"):
        raise InputError("The times of the decisions and of the outcomes must both be dates, or both numbers.")
    return times[0], times[1]


def in_time_order(request: Request, outcomes: Any, delay: int, decided: Any, known: Any) -> tuple[Request, Clock]:
    """Times give the order. Other labels say nothing of it, so then the outcomes' own rows do."""
    require_count("delay", delay, 0)
    (times, ends), labels, table = _times(request, decided, known), request.labels.contexts, _as_table(outcomes)
    if times is None:
        rows, times = names_of(table.index) if is_pandas(table) else None, np.arange(request.count)
        if rows and labels and request.rows.scenarios is not None and not all(str(label).isdigit() for label in labels):
            times = np.array(positions(labels, rows, "The rows of outcomes", "the contexts"))
    elif (times[1:] < times[:-1]).any():
        notice("The contexts were not in time order. They were sorted by date, and so are the results.")
    order, delay = np.argsort(times, kind="stable"), max(delay, request.setup.problem.delay)
    if ends is None and (overlap := overlap_of(request.outcomes.numpy()[order])) > delay:
        notice(f"Each row of outcomes runs into the next {overlap}, so it counts as known only after those.")
        delay = overlap
    request = request if (order == np.arange(len(order))).all() else request.reordered(order.tolist())
    return request, Clock.of(times[order], None if ends is None else ends[order], delay)


def with_outcomes(
    problem: Any, nominal: Any, contexts: Any, outcomes: Any, method: Any, seed: int, may_be_unknown: bool = False
) -> Request:
    """The request, with `rows.outcomes` [B, D]. NaN is an outcome that was not recorded."""
    outcomes = _as_table(outcomes)
    if not hasattr(outcomes, "__len__") or not len(outcomes):
        raise InputError("outcomes must have a row for each context.")
    request, rows = checked(problem, nominal, contexts, method, seed, None, None, len(outcomes)), None
    if is_pandas(outcomes):
        rows = names_of(outcomes.index)
        if request.labels.contexts is None and len(outcomes) == request.count:
            request = replace(request, labels=replace(request.labels, contexts=rows))
        outcomes = request.table(outcomes, "outcomes")
    values = as_floats(outcomes, "outcomes").detach().cpu()
    is_empty = values.isnan().all() and not may_be_unknown
    if values.ndim == 0 or len(values) != request.count or values.isinf().any() or is_empty:
        raise InputError(
            f"outcomes must be finite or NaN, with a row for each of {request.count} contexts; "
            f"got {list(values.shape)}."
        )
    values, size = values.reshape(len(values), -1), request.first_draws().scenarios.shape[2]
    if values.shape[1] != size:
        raise InputError(f"The model gives {size} values per scenario, but an outcome has {values.shape[1]}.")
    return request.with_rows(outcomes=values)


def errors_of(request: Request) -> tuple[Tensor, Tensor]:
    """Each context's `standardised` cloud and outcome."""
    quantiles, errors = zip(*request.each_outcome(standardised, "Tracking"))
    return torch.cat(quantiles), torch.cat(errors)


def realized(problem: DecisionProblem, draws: Draws, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
    """The problem's metrics [B] against outcomes [B, D]; NaN where any part of one is missing."""
    missing = outcomes.isnan().any(1)
    stand_in = draws.scenarios[:, 0].to(decision)
    outcomes = choose(missing.to(decision.device), stand_in, outcomes.to(decision))
    with torch.no_grad():
        metrics = problem.evaluate(decision, outcomes[:, None])
    return {
        name: values.reshape(len(missing), -1)[:, 0].cpu().double().masked_fill(missing, torch.nan).to(outcomes.dtype)
        for name, values in metrics.items()
    }
