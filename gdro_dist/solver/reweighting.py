"""Deciding against an adversary that reweights fixed points."""

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints, WeightBall
from gdro_dist.core.precision import wide
from gdro_dist.core.status import Status
from gdro_dist.core.tensors import join_rows
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, is_convex, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.checks import check_scenarios_apart
from gdro_dist.solver.cutting_plane.finish import finish
from gdro_dist.solver.descent import anneal, is_stationary
from gdro_dist.solver.form import MAX_DENSE
from gdro_dist.solver.minimise import EXACT, best_responses, minimise

_GAP = 1e-3  # of the worst-case loss, within which descent in known units has converged
_AVERAGED = 0.5  # the last share of the steps, whose adversaries are mixed into a lower bound


def _in_known_units(batch: Batch, ball: WeightBall, points: Tensor, nominal: Tensor, radius: Tensor) -> BestResponse:
    problem, total, steps = batch.problem, torch.zeros_like(nominal), 0

    def surrogate(decision: Tensor) -> Tensor:
        nonlocal steps
        value, weights = ball.surrogate(batch.problem.loss(decision, points), nominal, radius)
        steps += 1
        if steps > _AVERAGED * batch.problem.descent_steps:
            total.add_(weights)
        return value

    def worst(decision: Tensor) -> Tensor:
        losses = batch.problem.loss(decision, points)
        return (ball.worst(losses.detach(), nominal, radius) * losses).sum(1)

    assert offers(problem, KnownStepSizes)
    scale, project = problem.decision_scale(points), batch.problem.project
    decision = anneal(surrogate, batch.nominal, project, problem.pool, scale, batch.problem.descent_steps)
    if batch.decisions_only:
        return BestResponse.of(decision, torch.zeros(len(decision), dtype=torch.bool))
    if not offers(batch.problem, ExactResponse):
        return BestResponse.of(decision, is_stationary(worst, decision, project, scale))
    mixture = ball.pulled_in(total / total.sum(1, keepdim=True), nominal, radius)
    lower, value = best_responses(batch.problem, points, mixture)[0].lower, wide(worst(decision))
    return BestResponse.of(decision, value - lower <= _GAP * value.abs(), lower)


def decide(
    batch: Batch, ball: WeightBall, points: Tensor, nominal: Tensor, radius: Tensor
) -> tuple[BestResponse, Tensor]:
    """The robust decision against points [B, N, D] of probabilities `nominal` [B, N], and its worst ones."""
    check_scenarios_apart(batch.problem, batch.draws.scenarios, batch.nominal)
    adversary = FixedPoints(batch.problem, points, nominal, ball, radius)
    if batch.fixed is not None:
        found = BestResponse.of(batch.fixed)
    elif not offers(batch.problem, KnownStepSizes):
        found = minimise(adversary, batch.nominal)
    else:
        found = _in_known_units(batch, ball, points, nominal, radius)
        if is_convex(batch.problem) and not batch.decisions_only and found.decision[0].numel() <= MAX_DENSE:
            parts = [found.take(slice(row, row + 1)) for row in range(len(points))]
            found = join_rows(
                [
                    part
                    if part.status[0] is Status.CONVERGED
                    else finish(adversary.take(slice(row, row + 1)), part.decision, None, EXACT)
                    for row, part in enumerate(parts)
                ]
            )
    losses, nominal = batch.problem.loss(found.decision, points), nominal.double()
    return found, ball.worst(losses.double(), nominal / nominal.sum(1, keepdim=True), radius.double()).to(losses)
