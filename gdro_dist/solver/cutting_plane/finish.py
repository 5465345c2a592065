"""Which search a context's decision gets, and what its end allows us to say."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary
from gdro_dist.core.errors import notice
from gdro_dist.core.precision import Matching, wide
from gdro_dist.core.status import Status
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.mixed_integer import nearest_whole
from gdro_dist.problems.protocols import declared_region, is_convex
from gdro_dist.problems.region import Region, Shape
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.cutting_plane.cuts import Cuts
from gdro_dist.solver.cutting_plane.frame import scales_at
from gdro_dist.solver.cutting_plane.integers import search_integers
from gdro_dist.solver.cutting_plane.level import Optimum, search
from gdro_dist.solver.cutting_plane.long_decisions import search_by_programs, search_smoothly
from gdro_dist.solver.cutting_plane.objective import Objective, Unbounded
from gdro_dist.solver.cutting_plane.survey import contradicts, further_points, survey
from gdro_dist.solver.descent import Descended, anneal, shared_mean
from gdro_dist.solver.form import MAX_DENSE

_MAX_DENSE_NONCONVEX, _TRY_A_PROGRAM = 40, 60
_SECONDS_ON_A_LATTICE = 20.0
_FEASIBLE = 1e-6


@dataclass(frozen=True)
class Goal:
    tolerance: float = 1e-5  # the gap to stop at, as a share of the loss's spread
    quiet: bool = False  # the search only prepares another, so it gives no notices
    proves: bool = True  # else descent alone will do, where the set allows it
    rechecks: bool = True  # an adversary that searches tries its hardest before the end; else the caller sees to that
    on_a_kink: bool = False  # the optimum is known to lie on one, where quasi-Newton steps crawl
    stays_batched: bool = False  # a sampler's contexts are searched all at once, whatever the set's projection costs
    starts_near: bool = False  # the start was the answer to a problem much like this one

    def notice(self, message: str) -> None:
        if not self.quiet:
            notice(message)


def region_of(problem: DecisionProblem, start: Tensor) -> Region:
    """For a problem of one context on the host: its feasible set, as declared, or else as its projection shows it."""
    if (declared := declared_region(problem, start)) is not None:
        return declared
    project = Matching(lambda decision: problem.project(decision[None])[0], lead=0)

    def projection(point: np.ndarray) -> np.ndarray:
        return wide(project(torch.from_numpy(point.copy()).view(start.shape)).detach()).flatten().numpy().copy()

    if start.numel() <= MAX_DENSE:
        return survey(projection, projection(start.flatten().numpy()))
    free = np.full(start.numel(), np.inf)
    return replace(Region.box(-free, free), projection=projection, shape=Shape.IRREGULAR, is_probed=True)


def _annealed(objective: Objective, point: np.ndarray, scales: np.ndarray, steps: int) -> Optimum:
    """Projected descent, for a set that no search can take. It has no stopping test."""

    def tangent(decision: Tensor) -> Tensor:
        sample = objective.sample(decision.detach()[0].numpy())
        return sample.value + (decision - decision.detach()) @ torch.from_numpy(np.nan_to_num(sample.gradient))

    def project(decision: Tensor) -> Tensor:
        return torch.from_numpy(objective.region.feasible(decision[0].numpy()))[None]

    scale = torch.tensor(10 * np.median(scales))
    best = anneal(tangent, torch.from_numpy(point)[None], project, shared_mean, scale, steps)[0].numpy()
    return Optimum(best, objective.sample(best).value, -np.inf, False, True)


def _in_a_projected_set(cuts: Cuts, point: np.ndarray, steps: int, trusted: bool, goal: Goal) -> Optimum:
    """A projection shows a set only where it is probed. So there is no bound, and an answer must survive more."""
    objective, region = cuts.objective, cuts.region
    if len(point) > MAX_DENSE:
        return _unproved(_annealed(objective, point, np.abs(point) + 1, steps), goal)
    if region.shape is Shape.IRREGULAR:
        best = _annealed(objective, point, scales_at(objective, region, point), steps)
    elif region.shape is Shape.LATTICE:
        best = search_integers(cuts, point, trusted, _SECONDS_ON_A_LATTICE)
    else:
        best = search(cuts, point, trusted)
    if np.isnan(best.value) or goal.quiet:
        return replace(best, lower=-np.inf)
    scales = scales_at(objective, region, best.point)
    others = further_points(region, best.point, scales)
    ranked = np.argsort(np.nan_to_num(objective.responses(others).mean(1), nan=np.inf))[:4]
    value, rival = min((np.nan_to_num(objective.sample(others[row]).value, nan=np.inf), row) for row in ranked)
    is_beaten = value < best.value - (0 if cuts.is_empty else 10 * cuts.gap_to_reach())
    if best.converged and not (is_beaten or contradicts(replace(cuts.region, steps=region.steps), others, scales)):
        return replace(best, lower=-np.inf)
    other = _annealed(objective, others[rival] if is_beaten else best.point, scales, steps)
    return _unproved(replace(best, point=other.point, value=other.value) if other.value < best.value else best, goal)


def _unproved(best: Optimum, goal: Goal) -> Optimum:
    goal.notice(
        "The projection's set is not convex, or its point is not the nearest, or the decision is too long to tell. "
        "So this is the best decision found, and no optimum. Declare the set with gd.Polytope, and its whole "
        "numbers with integer=."
    )
    return replace(best, lower=-np.inf, converged=False)


def _shows_concavity(cuts: Cuts) -> bool:
    """Whether a cut of the descent passes above the lowest point that it met."""
    if not len(cuts.heights) or not cuts.objective.exact:
        return False
    best = cuts.heights.argmin()
    above = cuts.planes_at(cuts.origins[best]) - cuts.heights[best]
    return bool(above.max() > 1e-6 * np.abs(cuts.heights).max())


def _searched(cuts: Cuts, point: np.ndarray, steps: int, declared: bool, goal: Goal) -> Optimum:
    objective, region, size = cuts.objective, cuts.region, len(point)
    if region.is_probed:
        return _in_a_projected_set(cuts, point, steps, declared, goal)
    if region.steps.any():
        return search_integers(cuts, point, declared, objective.adversary.problem.time_limit)
    if region.is_box and (size > MAX_DENSE or (size > _MAX_DENSE_NONCONVEX and _shows_concavity(cuts))):
        is_convex = declared and not _shows_concavity(cuts)
        best, is_spent = search_smoothly(objective, point, 4 * steps, is_convex)
        cuts.calls *= not is_spent
        return replace(best, seems_convex=is_convex or not declared)
    if size > MAX_DENSE and region.projection is not None:
        best = _annealed(objective, point, np.abs(point).mean() + 0 * point, steps)
        return search_by_programs(cuts, best.point, 0) if np.isfinite(best.value) else best
    if size > MAX_DENSE or (size > _TRY_A_PROGRAM and declared and not region.has_formula):
        best = search_by_programs(cuts, point, max(steps // 6, 3) if size > MAX_DENSE else 1)
        if best.converged or size > MAX_DENSE:
            return best
        point = best.point
    return search(cuts, point, declared, goal.on_a_kink)


def _is_feasible(region: Region, point: np.ndarray) -> bool:
    if region.is_probed or not region.steps.any():
        return region.is_probed or region.excess(point, 1e-7) <= _FEASIBLE
    return (point == point.round())[region.steps > 0].all() and _is_feasible(region.pinned(point), point)


def finish(adversary: Adversary, start: Tensor, descended: Descended | None, goal: Goal) -> BestResponse:
    """One context's best decision [1, ...], from where descent ended, or from the feasible `start` [1, ...]."""
    adversary, first = adversary.precise("cpu"), wide(start[0])
    problem, region = adversary.problem, region_of(adversary.problem, first)
    declared, steps = is_convex(problem), problem.descent_steps
    point = wide((start if descended is None else descended.decision)[0]).flatten().numpy()
    is_whole = region.steps.any() and not region.is_probed
    point = nearest_whole(region, point) if is_whole else region.feasible(point)
    with np.errstate(all="ignore"):
        objective = Objective(adversary, first, region, goal.tolerance)
        cuts = Cuts(objective, region, steps * max(4, len(point) // 2), True)
        cuts.rechecks = goal.rechecks and not adversary.exact
        if descended is not None:
            cuts.adopt(*(wide(part[0]).numpy() for part in (descended.origins, descended.values, descended.gradients)))
        try:
            best = _searched(cuts, point, steps, declared, goal)
            if np.isfinite(best.value) and (not best.converged or objective.is_far_gone(best.point, best.value)):
                objective.check_bounded(best.point)
        except Unbounded:
            goal.notice(
                "The loss falls without limit, so there is no best decision. Bound the decision, or add a penalty."
            )
            return replace(BestResponse.of(start), status=(Status.UNBOUNDED,))
    if declared and not best.seems_convex and np.isfinite(best.value):
        goal.notice("The loss was declared convex, but its values and slopes say otherwise. There is no lower bound.")
    status = Status.CONVERGED if best.converged else Status.BUDGET_EXHAUSTED if cuts.calls <= 0 else Status.STALLED
    if not (np.isfinite(best.value) and np.isfinite(best.point).all()):
        best, status = replace(best, point=objective.start, value=np.nan, lower=-np.inf), Status.NON_FINITE
    elif (is_far := objective.is_far_gone(best.point, best.value)) or not _is_feasible(region, best.point):
        fallback = objective.start
        with contextlib.suppress(ValueError):  # the constraints could not be met at this size
            fallback = fallback if is_whole or is_far else region.feasible(best.point)
        best, status = replace(best, point=fallback, value=np.nan, lower=-np.inf), Status.STALLED
    lower = best.lower if declared and np.isfinite(best.lower) else np.nan
    numbers = torch.tensor([[lower], [best.value]], dtype=torch.float64)
    decision = objective.decision(best.point).to(start)
    return BestResponse(decision, (status,), numbers[0], numbers[1], torch.tensor([best.seems_convex]))
