"""A solution as rows of a result table."""

import dataclasses

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from gdro_dist.core.datasets import Chunk
from gdro_dist.core.errors import InputError
from gdro_dist.core.estimates import TAILS
from gdro_dist.solver.solution import Certificate, Solution, reorder

SCENARIO_COLUMNS = ["samples", "nominal_scenarios", "scenarios", "weights", "context", "outcome", "solution"]
# Every column of a result table that is not a problem's metric.
BOOKKEEPING = {
    *("context_id", "method", "slice", "radius", "decision", "status", "steps", "risk", "block", "cost_draws"),
    *(
        "divergence",
        "worst_case_loss",
        "nominal_loss",
        "claimed_nominal_loss",
        "loss_spread",
        "slack",
        "ceiling",
        "under_ceiling",
    ),
    *SCENARIO_COLUMNS,
    *(field.name for field in dataclasses.fields(Certificate)),
}
_SUMMARY_COLUMNS = {"contexts", "mean_cost", *TAILS, "mean_radius", "converged", "seed", "cell"}
_TAIL_DRAWS = 64


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _lists(values: Tensor | None, kept: list[bool], kind: pa.DataType) -> pa.Array:
    rows = [_numbers(values[row]).ravel() if keep and values is not None else None for row, keep in enumerate(kept)]
    return pa.array([row if row is None else row.astype(kind.to_pandas_dtype()) for row in rows], pa.list_(kind))


def result_rows(
    chunk: Chunk,
    label: str,
    radii: np.ndarray,
    risk: np.ndarray,
    solution: Solution,
    metrics: dict[str, Tensor],
    keep_scenarios: list[bool],
) -> pa.Table:
    """`metrics` are [B, K] over K true outcomes; the table has their means."""
    count, certificate = len(chunk.ids), solution.certificate
    if taken := sorted(metrics.keys() & (BOOKKEEPING | _SUMMARY_COLUMNS)):
        raise InputError(f"The problem's metric '{taken[0]}' has the name of a column of the results. Rename it.")
    scalars = {name: values.reshape(count, -1).double().mean(1) for name, values in metrics.items()}
    scalars |= {name: getattr(solution, name) for name in ("divergence", "worst_case_loss", "nominal_loss")}
    scalars["claimed_nominal_loss"] = solution.claimed("nominal_loss")  # which ceilings are calibrated on
    scalars |= {} if solution.loss_spread is None else {"loss_spread": solution.loss_spread}
    scalars |= {} if solution.slack is None else {"slack": solution.slack.amin(1)}
    scalars |= {field.name: getattr(certificate, field.name) for field in dataclasses.fields(certificate)}
    columns = {
        "context_id": pa.array(chunk.ids, pa.int64()),
        "method": [label] * count,
        "slice": chunk.slices,
        "radius": radii.astype(float),
        "decision": _lists(solution.decision, [True] * count, pa.float64()),
        "status": [str(status) for status in solution.status],
        **{name: _numbers(values) for name, values in scalars.items()},
        "steps": solution.steps.cpu().numpy(),
        "risk": risk,
        "block": pa.array(chunk.blocks, pa.int64()),
    }
    if metrics["cost"].shape[1] > 1:
        columns["cost_draws"] = _lists(metrics["cost"][:, :_TAIL_DRAWS], [True] * count, pa.float32())
    clouds = solution.nominal_scenarios, solution.scenarios, solution.weights, chunk.contexts, chunk.outcomes
    columns["samples"] = np.full(count, solution.scenarios.shape[1])
    for name, values in zip(SCENARIO_COLUMNS[1:], clouds):
        columns[name] = _lists(values, keep_scenarios, pa.float32())
    saved = [_without_clouds(solution, row).to_bytes() if keep else None for row, keep in enumerate(keep_scenarios)]
    return pa.table(columns | {"solution": pa.array(saved, pa.binary())})


def _without_clouds(solution: Solution, row: int) -> Solution:
    """The clouds have columns of their own."""
    one = reorder(solution, torch.tensor([row], device=solution.decision.device))
    return dataclasses.replace(one, scenarios=one.scenarios[:, :0], nominal_scenarios=one.nominal_scenarios[:, :0])
