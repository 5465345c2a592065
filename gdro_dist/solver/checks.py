"""Refusing a user's loss that would be solved wrongly. Each check looks at the first context of a batch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, prefixed
from gdro_dist.core.precision import wide
from gdro_dist.core.vectorize import Vectorized
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.custom import REMEDY, Problem
from gdro_dist.problems.protocols import declared_region
from gdro_dist.problems.region import Region
from gdro_dist.solver.cutting_plane.objective import Objective
from gdro_dist.solver.cutting_plane.scaling import scales_at
from gdro_dist.solver.probes import first_context, mixes_scenarios
from gdro_dist.solver.structure import MAX_DENSE

_POINTS = 17
_FEWEST_ZOOMS, _MOST_ZOOMS = 2, 5
_UNEXPLAINED = 2e-3


def hides_slope(losses: Callable[[Tensor], Tensor]) -> bool:
    """Whether losses(t [n]) -> [n, m] changes along t in [0, 1] in a way that its gradient does not account for.

    Over a short stretch, a change lies between the slopes at its ends, kinks included. The stretch that fits
    worst is looked at more closely: a bend then fits, but a jump or a hidden term does not. A loss with a cap has kinks
    that bend both ways, so the look goes on until they lie apart, or until rounding would hide a fault.
    """
    start, end = 0.0, 1.0
    for zoom in range(_MOST_ZOOMS + 1):
        with torch.enable_grad():
            places = torch.linspace(start, end, _POINTS, dtype=torch.float64).requires_grad_()
            values = losses(places)
            slopes = torch.autograd.grad(values.mean(1).sum(), places)[0] * (end - start) / (_POINTS - 1)
        values = values.detach()
        changes, ends = values.mean(1).diff(), torch.stack([slopes[:-1], slopes[1:]])
        # Where single precision was used inside the loss, its rounding is no evidence.
        rounding = (3e-7 if torch.equal(values.float().double(), values) else 1e-13) * values.abs().mean()
        excess = (torch.maximum(changes - ends.amax(0), ends.amin(0) - changes) - rounding).nan_to_num(0, 0, 0)
        worst = int(excess.argmax())
        if not excess[worst] > _UNEXPLAINED * values.diff(dim=0).abs().mean(1)[worst]:
            return False
        if zoom >= _FEWEST_ZOOMS and excess[worst] < 2 * _POINTS * rounding:
            break
        start, end = places[worst : worst + 2].tolist()
    return True


def check_decision_slopes(problem: DecisionProblem, outcomes: Tensor, decision: Tensor) -> None:
    """Raise InputError if, around these decisions, part of the loss is hidden from its gradient."""
    if not isinstance(problem, Problem):
        return
    one, point = first_context(problem, outcomes), wide(decision[0])
    middle, losses = point.flatten().numpy(), one.losses(point[None], one.points)
    region = declared_region(one.problem, point) or Region.box(middle - np.inf, middle + np.inf)
    if len(middle) > MAX_DENSE:
        scales = 0.01 * (np.abs(middle) + (np.abs(middle).mean() or 1.0))
    else:
        objective = Objective(one, point, region, 1.0)
        # Where the scenarios agree, the scales shrink to where rounding would pass for a jump.
        least = 1e-5 * np.abs(middle) if losses.max() > losses.min() else 1e-3 * (np.abs(middle) + 1)
        scales = np.maximum(scales_at(objective, region, middle), least)
    move = scales * np.random.default_rng(0).uniform(0.5, 1.5, (2, len(scales))) * [[-1.0], [1.0]]
    ends = middle + np.maximum(np.minimum(move, 0.99 * (region.upper - middle)), 0.99 * (region.lower - middle))
    if len(middle) <= MAX_DENSE:
        ends = np.array([region.feasible(end) for end in ends])
    first, last = torch.from_numpy(ends).view(2, 1, *point.shape)
    if hides_slope(Vectorized(lambda place: one.losses(first + place * (last - first), one.points)[0], None)):
        raise InputError(
            f"Part of the loss has no gradient in the decision: it jumps, or autograd cannot see it. {REMEDY} "
            "For whole-number decisions, give the set integer=True."
        )


def check_outcome_slopes(problem: DecisionProblem, outcomes: Tensor, decision: Tensor, reach: Tensor) -> None:
    """Raise InputError if an adversary that moves the outcomes by `reach` [B, 1, D] would have no gradient."""
    if not isinstance(problem, Problem):
        return
    one, point = first_context(problem, outcomes), wide(decision[:1])
    move = wide(reach[0]) * torch.from_numpy(np.random.default_rng(0).normal(size=one.points.shape))
    with torch.enable_grad():
        missing = one.problem.first_gradients(point[0], one.points[0])[1] is None  # type: ignore[attr-defined]
    if missing or hides_slope(Vectorized(lambda place: one.losses(point, one.points + place * move)[0], None)):
        raise InputError(
            f"The loss, or part of it, has no gradient in the outcomes, and this method moves them. {REMEDY} "
            "Hold a label fixed with a `scale` of 0. KL and the other reweighting methods need no such gradient."
        )


def check_scenarios_apart(problem: DecisionProblem, outcomes: Tensor, decision: Tensor) -> None:
    """For scenarios of unequal probability, which a mean taken inside the loss would not follow."""
    if mixes_scenarios(problem, outcomes, decision):
        raise InputError(
            "The loss of one scenario depends on the others, or is random: it takes a mean, a quantile or a maximum "
            "across scenarios. That is wrong once their probabilities change. Make the statistic part of the "
            "decision: for a variance use (r - c)**2 with c as one more entry, and for CVaR use gd.CVaR."
        )


def check_constraints(problem: DecisionProblem, outcomes: Tensor, decision: Tensor) -> None:
    """Raise InputError if a constraint's excess, or the loss beside it, cannot be solved with."""
    for number, chance in enumerate(problem.constraints, 1):
        excess = chance.excess_of(problem)
        with prefixed(f"Constraint {number}, whose excess is checked as a loss is"):
            with torch.enable_grad():
                excess.first_gradients(decision[0], outcomes[0])
            check_decision_slopes(excess, outcomes, decision)
            check_scenarios_apart(excess, outcomes, decision)
    check_scenarios_apart(problem, outcomes, decision)
