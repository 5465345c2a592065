"""The search for a plan. The loss is not convex, so it is local: projected Adam, in metres a step."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.gradients import value_and_gradient
from gdro_dist.core.precision import wide
from gdro_dist.core.tensors import flat, per_row, tiny
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.descent import projected_adam

NEGLIGIBLE = 1e-3  # a share of the loss that is never progress
_WARM_STEPS = 20  # from a plan that was the best one against fewer clouds
_TRIED_STEPS = (0.3, 0.1, 0.03, 0.01, 0.003)  # in units of the scale


def is_stationary(law: FixedPoints, plan: Tensor, scale: Tensor) -> Tensor:
    """[B]: no projected gradient step, long or short, gains more than a negligible share of the loss."""
    value, gradient = value_and_gradient(law.value, plan)
    direction = scale * gradient / per_row(flat(gradient).norm(dim=1).clamp(min=tiny(value)), gradient)
    tried = [law.value(law.problem.project(plan - share * direction)) for share in _TRIED_STEPS]
    return value - torch.stack(tried).amin(0) <= NEGLIGIBLE * value.abs()


def local_minimum(law: FixedPoints, start: Tensor, pool: Any, scale: Tensor, is_warm: bool) -> BestResponse:
    def descended(scale: Tensor, steps: int) -> Tensor:
        return projected_adam(lambda plan: law.surrogate(plan)[0], start, law.problem.project, pool, scale, steps)

    if is_warm:
        plan = descended(scale / 2, _WARM_STEPS)
        return replace(BestResponse.of(plan), value=wide(law.value(plan)))
    plan = descended(scale, law.problem.descent_steps)
    return BestResponse.of(plan, is_stationary(law, plan, scale))
