"""The decision that does best against an adversary: batched descent first, and then each context's proof."""

from dataclasses import replace

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, declared_region, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.cutting_plane.finish import MAX_DENSE, Goal, finish
from gdro_dist.solver.descent import Descent, anneal, is_stationary
from gdro_dist.solver.loop import play
from gdro_dist.status import Status
from gdro_dist.tensors import choose, flat, join_rows

EXACT = Goal()
ROUGH = Goal(tolerance=1e-2, quiet=True, proves=False)  # a place for another search to start from
_MOST_CUTS = 120  # steps of descent, where the cutting-plane search can take over
_PAST_THE_GOAL = 0.2  # descent goes on to this share of the tolerance, so that its cuts surround the optimum
_RUNAWAY = 1e9


def minimise(adversary: Adversary, start: Tensor, goal: Goal = EXACT) -> BestResponse:
    """argmin_w of the adversary's harm, from the feasible decisions `start` [B, ...]."""
    problem, descended = adversary.problem, None
    region, is_long = declared_region(problem, start[0]), start[0].numel() > MAX_DENSE
    if goal is ROUGH and region is not None and region.steps.any():  # the relaxed problem is the better start
        return replace(BestResponse.of(start), status=(Status.UNCHECKED,) * len(start))
    if is_long if region is None else region.has_formula:
        # Cuts must be exact to enter a proof, but a rough answer can stay in the data's own precision.
        own = adversary.precise() if adversary.exact and goal.proves else adversary
        budget = problem.descent_steps if is_long else min(problem.descent_steps, _MOST_CUTS)
        settings = region, _PAST_THE_GOAL * goal.tolerance, budget, not is_long and goal.proves
        descended = play(Descent.begin(own, start.double() if goal.proves else start, *settings))
        if not goal.proves:
            stayed = flat(descended.decision).abs().amax(1) < _RUNAWAY * (1 + flat(start).abs().amax(1))
            return replace(
                BestResponse.of(choose(stayed, descended.decision, start)), status=(Status.UNCHECKED,) * len(start)
            )
    rows = [slice(row, row + 1) for row in range(len(start))]
    return join_rows([finish(adversary.take(row), start[row], descended and descended.take(row), goal) for row in rows])


def _response_from(
    problem: DecisionProblem, points: Tensor, weights: Tensor | None, start: Tensor, goal: Goal
) -> BestResponse:
    if not offers(problem, KnownStepSizes):
        return minimise(FixedPoints.nominal(problem, points, weights), start, goal)
    loss, project = problem.expected_loss, problem.project

    def objective(decision: Tensor) -> Tensor:
        return loss(decision, points, weights)

    scale = problem.decision_scale(points)
    decision = anneal(objective, start, project, problem.pool, scale, problem.descent_steps)
    return BestResponse.of(decision, is_stationary(objective, decision, project, scale))


def best_responses(
    problem: DecisionProblem,
    points: Tensor,
    weights: Tensor | None = None,
    start: Tensor | None = None,
    goal: Goal = EXACT,
) -> tuple[BestResponse, Tensor]:
    """The best response to a law on points [B, N, D], and the answer from each start: [B, starts, ...], best first."""
    if offers(problem, ExactResponse):
        decision = problem.best_response(points, weights)
        return BestResponse.of(decision, lower=problem.least_loss(decision, points, weights)), decision[:, None]
    starts = problem.starts(points) if start is None else [start]
    if not offers(problem, KnownStepSizes):
        starts = [problem.project(each) for each in starts]
    count, device = len(points), points.device
    if len(starts) == 1:
        found = _response_from(problem, points, weights, starts[0], goal)
        return found, found.decision[:, None]
    rows = torch.arange(count, device=device).repeat(len(starts))
    spread, own = problem.take(rows), None if weights is None else weights[rows]
    found = _response_from(spread, points[rows], own, torch.cat(starts), goal)
    losses = spread.expected_loss(found.decision, points[rows], own).view(-1, count).T
    order = losses.argsort(dim=1, stable=True) * count + torch.arange(count, device=device)[:, None]
    return found.take(order[:, 0]), found.decision[order]
