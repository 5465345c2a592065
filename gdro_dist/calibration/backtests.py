"""`calibrate` and `backtest`: what `gdro tune` does, from Python and in one process."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.calibration.choice import ValidationCosts
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.path import error_and_variance, path_of
from gdro_dist.calibration.tracking import Tracker, tracked
from gdro_dist.calibration.trials import search, winner
from gdro_dist.errors import InputError, require_count
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.base import Method, RobustMethod
from gdro_dist.methods.gdro import GDRO
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution
from gdro_dist.solving import Request
from gdro_dist.tensors import as_floats


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` chose.

    >>> chosen = gd.calibrate(problem, model, contexts, outcomes, method=gd.W2())
    >>> list(chosen.curve)
    ['radius', 'objective', 'worst_case_loss']
    """

    method: RobustMethod  # with its radius
    curve: pd.DataFrame  # the objective and the mean worst-case loss at each radius that was solved

    @property
    def radius(self) -> float:
        return self.method.radius


@dataclass(frozen=True)
class Backtest:
    """One row per context, in time order.

    >>> past = gd.backtest(problem, model, contexts, outcomes, method=gd.Nominal())
    >>> past.decision.shape, past.cost.shape
    (torch.Size([60, 1]), torch.Size([60]))
    """

    decision: Tensor  # [B, ...]
    cost: Tensor  # [B], realized
    solution: Solution
    shift: Tensor  # [B, D], by how many nominal standard deviations tracking moved each cloud
    stretch: Tensor  # [B, D]


def _outcomes(request: Request, outcomes: Any) -> Tensor:
    values = as_floats(outcomes.to_numpy() if hasattr(outcomes, "to_numpy") else outcomes, "outcomes").detach().cpu()
    if values.ndim == 0 or len(values) != request.count or not values.isfinite().all():
        raise InputError(
            f"outcomes must be finite, with a row for each of {request.count} contexts; got {list(values.shape)}."
        )
    values, size = values.reshape(len(values), -1), next(request.chunks())[1].scenarios.shape[2]
    if values.shape[1] != size:
        raise InputError(f"The model gives {size} values per scenario, but an outcome has {values.shape[1]}.")
    return values


def _request(
    problem: Any, nominal: Any, contexts: Any, outcomes: Any, method: Any, seed: int
) -> tuple[Request, Tensor]:
    request = Request.checked(problem, nominal, contexts, method, seed, None, None)
    if contexts is None and not isinstance(request.model, Tensor):  # one law, met again and again
        request = replace(request, count=len(outcomes))
    return request, _outcomes(request, outcomes)


def _tracking(request: Request, outcomes: Tensor, track: bool, delay: int) -> tuple[Tensor, Callable[..., Draws]]:
    """Each context's state [B, 2, D], and what applies it to the draws of some rows."""
    require_count("delay", delay, 0)
    if not track:
        return torch.stack([torch.zeros_like(outcomes), torch.ones_like(outcomes)], 1), lambda rows, draws: draws
    states = Tracker(delay).follow_all((draws, outcomes[rows]) for rows, draws in request.chunks())
    return states, lambda rows, draws: tracked(draws, states[rows], request.problem)


def _realized(batch: Batch, decision: Tensor, outcomes: Tensor) -> Tensor:
    with torch.no_grad():
        return batch.problem.evaluate(decision, outcomes[:, None].to(decision))["cost"][:, 0].cpu()


def calibrate(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any,
    outcomes: Any,
    *,
    method: RobustMethod | None = None,
    objective: str = "mean",
    cvar_level: float = 0.9,
    confidence: float = 0.9,
    track: bool = False,
    delay: int = 0,
    block: int = 1,
    max_radius: float | None = None,
    seed: int = 0,
) -> Calibration:
    """Choose `method`'s radius (GDRO's by default) on contexts and outcomes that the model was not trained on.

    objective: "mean" or "cvar" of the realized cost; or "coverage", the smallest radius whose worst-case loss
        covers the mean realized cost with this `confidence`.
    track, delay: choose the radius for a model that is tracked, as in `backtest`.
    block: how many consecutive contexts depend on each other, such as 7 for the days of a week.

    >>> chosen = gd.calibrate(problem, model, contexts, outcomes, method=gd.W2())
    >>> chosen.radius > 0  # the outcomes are more spread than the model believes
    True
    """
    method = GDRO() if method is None else method
    if not isinstance(method, RobustMethod):
        raise InputError(f"method must have a radius to choose, such as gd.GDRO(); got {method!r}.")
    require_count("block", block)
    criterion = Criterion.parse(dict(objective=objective, cvar_level=cvar_level, confidence=confidence, adaptive=False))
    request, realized = _request(problem, nominal, contexts, outcomes, replace(method, radius=0.0), seed)
    if request.count < 2:
        raise InputError("Calibrating needs at least 2 contexts with their outcomes.")
    adjust, costs, promised = _tracking(request, realized, track, delay)[1], [], []
    scale = error_and_variance(((d, realized[rows]) for rows, d in request.chunks()), getattr(method, "scale", None))
    radii = path_of(method, problem, scale, criterion.path_points, max_radius)
    with torch.inference_mode(False):
        for rows, draws in request.chunks(getattr(method, "enforce_fresh", False)):
            batch = replace(request.batch(rows, adjust(rows, draws)), decisions_only=True)
            solutions = [method.solve_batch(replace(batch, radius=batch.radius + radius)) for radius in radii]
            costs.append(torch.stack([_realized(batch, each.decision, realized[rows]) for each in solutions], 1))
            promised.append(torch.stack([each.worst_case_loss.cpu() for each in solutions], 1))
    table, worst = (torch.cat(part).double().numpy() for part in (costs, promised))
    places = np.arange(request.count)
    validation = ValidationCosts(np.array(radii), table, 0.0 * places, places // block, criterion, promised=worst)
    radius = winner(validation, search(validation, seed), type(method).__name__).radius
    curve = {"radius": radii, "objective": list(map(validation.objective, table.T)), "worst_case_loss": worst.mean(0)}
    return Calibration(replace(method, radius=radius), pd.DataFrame(curve))


def backtest(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any,
    outcomes: Any,
    *,
    method: Method,
    track: bool = True,
    delay: int = 0,
    seed: int = 0,
) -> Backtest:
    """Decide for each context in turn, and cost the decision against its outcome.

    track: correct each cloud from the errors of earlier contexts, which must be in time order.
    delay: how many more contexts pass before an outcome is known. At 0 it is known by the next decision.

    >>> shifted = outcomes + 10  # the world has moved, and the model has not
    >>> tracked = gd.backtest(problem, model, contexts, shifted, method=gd.Nominal())
    >>> frozen = gd.backtest(problem, model, contexts, shifted, method=gd.Nominal(), track=False)
    >>> bool(tracked.cost.mean() < frozen.cost.mean() / 2)
    True
    """
    request, realized = _request(problem, nominal, contexts, outcomes, method, seed)
    states, adjust = _tracking(request, realized, track, delay)
    costs: list[Tensor] = []

    def score(rows: slice, batch: Batch, solution: Solution) -> None:
        costs.append(_realized(batch, solution.decision, realized[rows]))

    solution = request.solved(adjust=adjust, watch=score)
    return Backtest(solution.decision, torch.cat(costs), solution, states[:, 0], states[:, 1])
