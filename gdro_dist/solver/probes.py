"""What a few trial evaluations tell of a loss. Each probe looks at the first context of a batch."""

import itertools

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.convexity import bends_down
from gdro_dist.core.precision import wide
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import is_convex, solves_itself

_CHECKED_SCENARIOS, _CHECKED_VALUES = 32, 200_000
_CHORDS = (3, 1, 0.3, 0.1)  # lengths, in units of the decision's size
_ROUNDING = 1e-6  # a loss may compute in single precision


def first_context(problem: DecisionProblem, outcomes: Tensor) -> Oracle:
    """The first context on the host, with a few of its scenarios."""
    wanted = min(_CHECKED_SCENARIOS, 2 + _CHECKED_VALUES // outcomes.shape[2])
    cloud = outcomes[:1, :: -(-outcomes.shape[1] // wanted)]
    return FixedPoints.nominal(problem.take(slice(0, 1)), cloud, None).precise("cpu")


def _nearby(problem: DecisionProblem, point: Tensor, moves: np.ndarray) -> Tensor:
    """A feasible decision, after `moves` in units of the point's own size."""
    return problem.project(point + torch.from_numpy(moves) * (point.abs() + (point.abs().mean() or 1.0)))


def may_be_convex(problem: DecisionProblem, outcomes: Tensor, decision: Tensor, believes: bool = True) -> bool:
    """Whether no scenario's loss bends down along some chords near this decision; or was declared convex."""
    if believes and is_convex(problem):
        return True
    one, point, rng = first_context(problem, outcomes), wide(decision[:1]), np.random.default_rng(0)
    for length in _CHORDS:
        ends = (_nearby(one.problem, point, length * rng.normal(size=point.shape)) for _ in range(2))
        if bends_down(lambda at: one.losses(at, one.points), next(ends), next(ends)):
            return False
    return True


def mixes_scenarios(problem: DecisionProblem, outcomes: Tensor, decision: Tensor) -> bool:
    """Whether one scenario's loss depends on the other scenarios."""
    if solves_itself(problem) or outcomes.shape[1] < 2:
        return False
    one, point = first_context(problem, outcomes), wide(decision[:1])
    nearby = _nearby(one.problem, point, np.random.default_rng(0).uniform(0.05, 0.1, point.shape))
    half = one.points.shape[1] // 2
    for cloud, kept in itertools.product((one.points, one.points.flip(1)), (slice(half), slice(half, None))):
        altered = cloud[:, kept][:, :1].expand_as(cloud).clone()
        altered[:, kept] = cloud[:, kept]
        for at in (point, nearby):
            before, after = (one.losses(at, points)[0] for points in (cloud, altered))
            if ((before - after)[kept].abs() > _ROUNDING * before.std(correction=0) + 1e-9 * before.abs().max()).any():
                return True
    return False


def ignores_outcomes(problem: DecisionProblem, outcomes: Tensor, decision: Tensor) -> bool:
    """Whether the loss has no gradient in the outcomes, and is the same in every scenario."""
    with torch.enable_grad():
        points = outcomes.detach().requires_grad_()
        losses = problem.loss(decision.detach(), points)
    return not losses.requires_grad and bool((losses == losses[:, :1]).all())
