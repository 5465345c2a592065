"""Deciding against an adversary that reweights fixed points."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary
from gdro_dist.adversaries.fixed_points import FixedPoints, WeightBall
from gdro_dist.core.precision import wide
from gdro_dist.core.status import Status
from gdro_dist.core.tensors import row_by_row
from gdro_dist.problems.protocols import KnownStepSizes
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.checks import check_scenarios_apart
from gdro_dist.solver.cutting_plane.finish import Goal, finish
from gdro_dist.solver.descent import anneal, is_stationary
from gdro_dist.solver.form import Form
from gdro_dist.solver.minimise import EXACT, Solver, best_responses

_GAP = 1e-3  # of the worst-case loss, within which descent in known units has converged
_AVERAGED = 0.5  # the last share of the steps, whose adversaries are mixed into a lower bound


@dataclass(frozen=True)
class SurrogateAnnealing(Solver):
    """Descent in known units on the ball's smooth surrogate. Where it leaves a gap, the cutting planes go on."""

    proves: bool
    name = "annealing"

    def accepts(self, form: Form, adversary: Adversary, goal: Goal) -> bool:
        return form.has_step_sizes

    def _annealed(self, form: Form, adversary: FixedPoints, ball: WeightBall, start: Tensor) -> BestResponse:
        problem, points, nominal, radius = adversary.problem, adversary.points, adversary.weights, adversary.radius
        total, steps = torch.zeros_like(nominal), 0

        def surrogate(decision: Tensor) -> Tensor:
            nonlocal steps
            value, weights = ball.surrogate(problem.loss(decision, points), nominal, radius)
            steps += 1
            if steps > _AVERAGED * problem.descent_steps:
                total.add_(weights)
            return value

        units = cast(KnownStepSizes, problem)
        scale = units.decision_scale(points)
        decision = anneal(surrogate, start, problem.project, units.pool, scale, problem.descent_steps)
        if not self.proves:
            return BestResponse.of(decision, torch.zeros(len(decision), dtype=torch.bool))
        if not form.has_exact_response:
            return BestResponse.of(decision, is_stationary(adversary.value, decision, problem.project, scale))
        mixture = ball.pulled_in(total / total.sum(1, keepdim=True), nominal, radius)
        lower, value = best_responses(problem, points, mixture)[0].lower, wide(adversary.value(decision))
        return BestResponse.of(decision, value - lower <= _GAP * value.abs(), lower)

    def solve(self, form: Form, adversary: Adversary, start: Tensor, goal: Goal) -> BestResponse:
        assert isinstance(adversary, FixedPoints) and adversary.ball is not None
        annealed = self._annealed(form, adversary, adversary.ball, start)

        def proved(row: slice) -> BestResponse:
            part = annealed.take(row)
            is_done = part.status[0] is Status.CONVERGED
            return part if is_done else finish(adversary.take(row), part.decision, None, goal)

        return row_by_row(proved, len(start)) if form.convex and self.proves and not form.is_long else annealed


def decide(batch: Batch, adversary: FixedPoints) -> tuple[BestResponse, Tensor]:
    """The robust decision, and the worst probabilities [B, N] of the adversary's points."""
    check_scenarios_apart(batch.problem, batch.draws.scenarios, batch.nominal)
    response = batch.best_against(adversary, EXACT, SurrogateAnnealing(proves=not batch.decisions_only))
    losses = batch.problem.loss(response.decision, adversary.points)
    return response, adversary.precise().worst(losses.double()).to(losses)
