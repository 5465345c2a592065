"""A reweighting ball on a problem that has a closed form, by batched descent on the ball's dual.

Projected Adam lowers the ball's smooth surrogate in the problem's own units. The worst probabilities of its later steps
are averaged into one law in the ball. The exact response to that law bounds the robust value from below, as in
Nemirovski, Juditsky, Lan and Shapiro (2009). A context whose gap is then over a thousandth of its value goes on to the
level method.
"""

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.precision import wide
from gdro_dist.core.status import Status
from gdro_dist.core.tensors import row_by_row
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.cutting_plane.level import level_method
from gdro_dist.solver.cutting_plane.proof import solve_one
from gdro_dist.solver.descent import projected_adam
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.tolerance import Aim, Tolerance

_GAP = 1e-3
_AVERAGED = 0.5  # the last share of the steps


def _descended(law: FixedPoints, start: Tensor) -> tuple[Tensor, Tensor]:
    """The decisions, and the mean of the later steps' worst probabilities [B, N]."""
    problem, total, steps = law.problem, torch.zeros_like(law.weights), 0
    assert offers(problem, KnownStepSizes)

    def surrogate(decision: Tensor) -> Tensor:
        nonlocal steps
        value, weights = law.surrogate(decision)
        steps += 1
        if steps > _AVERAGED * problem.descent_steps:
            total.add_(weights)
        return value

    scale = problem.decision_scale(law.points)
    decision = projected_adam(surrogate, start, problem.project, problem.pool, scale, problem.descent_steps)
    return decision, total / total.sum(1, keepdim=True)


def surrogate_descent(law: FixedPoints, start: Tensor, tolerance: Tolerance) -> BestResponse:
    problem, (decision, mixture) = law.problem, _descended(law, start)
    assert law.ball is not None and offers(problem, ExactResponse)
    if tolerance.aim is not Aim.PROOF:
        return BestResponse.of(decision, torch.zeros(len(decision), dtype=torch.bool))

    mixture = law.ball.pulled_in(mixture, law.weights, law.radius)
    lower = wide(problem.least_loss(problem.exact_response(law.points, mixture), law.points, mixture))
    value = wide(law.value(decision))
    reply = BestResponse.of(decision, value - lower <= _GAP * value.abs(), lower)
    if Structure.of(problem, start).is_long:
        return reply

    def proved(row: slice) -> BestResponse:
        part = reply.take(row)
        if part.status[0] is Status.CONVERGED:
            return part
        return solve_one(level_method, law.take(row), part.decision, part.decision, None, tolerance)

    return row_by_row(proved, len(start))
