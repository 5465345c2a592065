"""Past contexts with their outcomes, matched by name and put in time order."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.api.request import Request, Rows, Setup, checked
from gdro_dist.calibration.tracking import Tracker, standardised, tracked
from gdro_dist.core.errors import InputError, notice, require_count
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.draws import Draws
from gdro_dist.solver.batch import Batch
from gdro_dist.tables.labels import as_pandas, dates_of, is_pandas, names_of, positions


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


def _in_time_order(request: Request, rows: list[Any] | None) -> Request:
    """Dates give the order. Other labels say nothing of it, so then the outcomes' own `rows` do."""
    labels = request.labels.contexts
    if labels is None:
        return request
    if (dates := dates_of(labels)) is not None:
        order = np.argsort(dates, kind="stable")
    elif rows is not None and request.rows.scenarios is not None and not all(str(each).isdigit() for each in labels):
        order = np.argsort(positions(labels, rows, "The rows of outcomes", "the contexts"), kind="stable")
    else:
        return request
    if (order == np.arange(len(order))).all():
        return request
    if dates is not None:
        notice("The contexts were not in time order. They were sorted by date, and so are the results.")
    return request.reordered(order.tolist())


def with_outcomes(problem: Any, nominal: Any, contexts: Any, outcomes: Any, method: Any, seed: int) -> Request:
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
    if values.ndim == 0 or len(values) != request.count or values.isinf().any() or values.isnan().all():
        raise InputError(
            f"outcomes must be finite or NaN, with a row for each of {request.count} contexts; "
            f"got {list(values.shape)}."
        )
    values, size = values.reshape(len(values), -1), request.first_draws().scenarios.shape[2]
    if values.shape[1] != size:
        raise InputError(f"The model gives {size} values per scenario, but an outcome has {values.shape[1]}.")
    return _in_time_order(request.with_rows(outcomes=values), rows)


def delay_of(request: Request, delay: int) -> int:
    require_count("delay", delay, 0)
    return max(delay, request.setup.problem.delay)


def _standardised(setup: Setup, rows: Rows, draws: Draws) -> tuple[Tensor, Tensor]:
    assert rows.outcomes is not None
    return standardised(draws, rows.outcomes)


def with_tracking(request: Request, delay: int) -> Request:
    """The request, with each context's shift and stretch from the outcomes that were known by its decision."""
    tracker = Tracker(delay_of(request, delay))
    return request.with_rows(
        tracking=torch.cat([tracker.follow(*each) for each in request.each_chunk(_standardised, "Tracking")])
    )


def tracked_batch(setup: Setup, rows: Rows, draws: Draws) -> Batch:
    return setup.batch(rows, draws if rows.tracking is None else tracked(draws, rows.tracking, setup.problem))


def realized(batch: Batch, decision: Tensor, rows: Rows) -> dict[str, Tensor]:
    """The problem's metrics [B] against the outcomes; NaN where any part of one is missing."""
    assert rows.outcomes is not None
    missing = rows.outcomes.isnan().any(1)
    outcomes = torch.where(
        missing.to(decision.device)[:, None], batch.draws.scenarios[:, 0].to(decision), rows.outcomes.to(decision)
    )
    with torch.no_grad():
        metrics = batch.problem.evaluate(decision, outcomes[:, None])
    kept = {name: values for name, values in metrics.items() if name == "cost" or name.startswith("excess")}
    return {
        name: values.reshape(len(missing), -1)[:, 0].cpu().masked_fill(missing, torch.nan)
        for name, values in kept.items()
    }
