"""A feasible set that is known by its projection alone. Nothing can be proved about it, so there is no lower bound.

If the projection looks like that onto a convex set, the level method runs, and learns a face whenever a step is moved.
Any other map, and any long decision, gets projected Adam, which has no stopping test.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError
from gdro_dist.core.precision import Matching
from gdro_dist.problems.region import Projection, has_moved
from gdro_dist.solver.cutting_plane.cuts import Cuts, Optimum
from gdro_dist.solver.cutting_plane.level import level_method
from gdro_dist.solver.cutting_plane.objective import Objective
from gdro_dist.solver.cutting_plane.scaling import scales_at
from gdro_dist.solver.descent import projected_adam, shared_mean
from gdro_dist.solver.structure import MAX_DENSE

_NOISE = 1e-4  # a user's projection may work in single precision
_PROBE_LENGTHS = np.geomspace(1e-2, 1e3, 40)  # in each coordinate's unit
_UNPROVED = (
    "The projection's set is not convex, or its point is not the nearest, or the decision is too long to tell. So this "
    "is the best decision found, and no optimum. Declare the set with gd.Polytope, and its whole numbers with integer=."
)


def _projects_onto_a_convex_set(project: Projection, point: np.ndarray, units: np.ndarray) -> bool:
    """As far as random points around this one show."""
    rng = np.random.default_rng(0)
    tried = point + _PROBE_LENGTHS[:, None] * units * rng.standard_normal((len(_PROBE_LENGTHS), len(point)))
    landed = np.array([project(outside) for outside in tried])
    is_defined = np.isfinite(landed).all(1)
    tried, landed = tried[is_defined], landed[is_defined]
    if any(has_moved(end, project(end), 10 * _NOISE) for end in landed[:4]):
        raise InputError(
            "The projection moves points that it has itself returned, so it does not describe a set. Return the "
            "nearest feasible decision, or give a gd.Simplex, gd.Box or gd.Polytope; a softmax is gd.Simplex()."
        )

    for end, share in zip(landed, rng.uniform(0.2, 0.8, len(landed))):
        between = point + share * (end - point)
        if has_moved(between, project(between), _NOISE):
            return False
    # The nearest point p to z has (z − p) · (q − p) ≤ 0 for every feasible q.
    for outside, end in zip(tried, landed):
        lengths = np.linalg.norm(outside - end) * (np.linalg.norm(landed - end, axis=1) + np.linalg.norm(end))
        if has_moved(outside, end, _NOISE) and ((landed - end) @ (outside - end) > _NOISE * lengths).any():
            return False
    return True


def _descended(objective: Objective, point: np.ndarray, scale: float) -> Optimum:
    """The better end of two descents.

    One steps from feasible points along the gradient of f(Π(w)), which suits a map that rescales. The other moves a
    free point along the gradient of f at its image, and so also gets across the steps of a map that rounds.
    """
    problem = objective.oracle.problem
    project = Matching(problem.project, lead=0)

    def tangent(decision: Tensor, is_through_the_map: bool) -> Tensor:
        image = project(decision if is_through_the_map else decision.detach())
        sample = objective.sample(image.detach().flatten().numpy())
        moving = image + 0 * decision if is_through_the_map else decision
        return sample.value + (moving - moving.detach()).flatten(1) @ torch.from_numpy(np.nan_to_num(sample.gradient))

    def end_of(loss: Callable[[Tensor], Tensor], hold: Callable[[Tensor], Tensor]) -> Optimum:
        end = projected_adam(
            loss, objective.decision(point), hold, shared_mean, torch.tensor(scale), problem.descent_steps
        )
        best = project(end).detach().flatten().numpy()
        return Optimum(best, objective.sample(best).value, seems_convex=True, caveat=_UNPROVED)

    ends = [end_of(lambda decision: tangent(decision, False), lambda decision: decision)]
    with contextlib.suppress(RuntimeError):  # a projection in NumPy has no gradient
        ends.append(end_of(lambda decision: tangent(decision, True), project))
    return min(ends, key=lambda end: np.nan_to_num(end.value, nan=np.inf))


def in_a_projected_set(cuts: Cuts, start: np.ndarray) -> Optimum:
    objective, project = cuts.objective, cuts.region.feasible
    if not np.isfinite(start).all():
        raise InputError("The projection gave NaN or infinity at the start. Pass an `initial` that it can take.")
    if len(start) > MAX_DENSE:
        return _descended(objective, start, float(np.abs(start).mean()) or 1.0)

    scales = scales_at(objective, cuts.region, start)
    if _projects_onto_a_convex_set(project, start, scales):
        best = level_method(cuts, start)
        if np.isnan(best.value):
            return best
        scales = scales_at(objective, objective.region, start := best.point)
        if _projects_onto_a_convex_set(project, start, scales):  # the set may have looked convex only near the start
            return replace(best, lower=-np.inf)
    return _descended(objective, start, 10 * float(np.median(scales)))
