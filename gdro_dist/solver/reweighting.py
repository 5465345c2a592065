"""Deciding against an adversary that reweights fixed points."""

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints, WeightBall
from gdro_dist.core.precision import wide
from gdro_dist.core.status import Status
from gdro_dist.core.tensors import row_by_row
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, is_convex, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.checks import check_scenarios_apart
from gdro_dist.solver.cutting_plane.finish import finish
from gdro_dist.solver.descent import anneal, is_stationary
from gdro_dist.solver.form import MAX_DENSE
from gdro_dist.solver.minimise import EXACT, best_responses

_GAP = 1e-3  # of the worst-case loss, within which descent in known units has converged
_AVERAGED = 0.5  # the last share of the steps, whose adversaries are mixed into a lower bound


def _in_known_units(batch: Batch, adversary: FixedPoints, ball: WeightBall) -> BestResponse:
    points, nominal, radius = adversary.points, adversary.weights, adversary.radius
    problem, total, steps = batch.problem, torch.zeros_like(nominal), 0

    def surrogate(decision: Tensor) -> Tensor:
        nonlocal steps
        value, weights = ball.surrogate(batch.problem.loss(decision, points), nominal, radius)
        steps += 1
        if steps > _AVERAGED * batch.problem.descent_steps:
            total.add_(weights)
        return value

    assert offers(problem, KnownStepSizes)
    scale, project = problem.decision_scale(points), batch.problem.project
    decision = anneal(surrogate, batch.nominal, project, problem.pool, scale, batch.problem.descent_steps)
    if batch.decisions_only:
        return BestResponse.of(decision, torch.zeros(len(decision), dtype=torch.bool))
    if not offers(batch.problem, ExactResponse):
        return BestResponse.of(decision, is_stationary(adversary.value, decision, project, scale))
    mixture = ball.pulled_in(total / total.sum(1, keepdim=True), nominal, radius)
    lower, value = best_responses(batch.problem, points, mixture)[0].lower, wide(adversary.value(decision))
    return BestResponse.of(decision, value - lower <= _GAP * value.abs(), lower)


def decide(batch: Batch, adversary: FixedPoints) -> tuple[BestResponse, Tensor]:
    """The robust decision, and the worst probabilities [B, N] of the adversary's points."""
    check_scenarios_apart(batch.problem, batch.draws.scenarios, batch.nominal)
    assert adversary.ball is not None

    def proved(row: slice) -> BestResponse:
        part = found.take(row)
        return part if part.status[0] is Status.CONVERGED else finish(adversary.take(row), part.decision, None, EXACT)

    if batch.fixed is not None or not offers(batch.problem, KnownStepSizes):
        found = batch.best_against(adversary)
    else:
        found = _in_known_units(batch, adversary, adversary.ball)
        if is_convex(batch.problem) and not batch.decisions_only and found.decision[0].numel() <= MAX_DENSE:
            found = row_by_row(proved, len(batch.radius))
    losses = batch.problem.loss(found.decision, adversary.points)
    return found, adversary.precise().worst(losses.double()).to(losses)
