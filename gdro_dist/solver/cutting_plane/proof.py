"""One context's search, from its start to what its end allows us to say."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.core.precision import wide
from gdro_dist.core.status import of_ranks, verdict
from gdro_dist.problems.mixed_integer import nearest_whole
from gdro_dist.problems.protocols import is_convex
from gdro_dist.problems.region import Region
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.cutting_plane.cuts import Cuts, Optimum
from gdro_dist.solver.cutting_plane.objective import Objective, Unbounded, region_of
from gdro_dist.solver.cutting_plane.scaling import Scaling
from gdro_dist.solver.dilation import Descended
from gdro_dist.solver.probes import may_be_convex
from gdro_dist.solver.tolerance import Tolerance

Search = Callable[[Cuts, np.ndarray], Optimum]  # from the cuts so far, and a feasible point
_FEASIBLE, _SMALLEST_ENTRY = 1e-6, 1e-7  # the largest relative violation, and the size that an entry of 0 counts as


def _is_feasible(region: Region, point: np.ndarray) -> bool:
    if region.steps.any():
        is_whole = (point == point.round())[region.steps > 0].all()
        return bool(is_whole) and _is_feasible(region.pinned(point), point)
    return region.excess(point, _SMALLEST_ENTRY) <= _FEASIBLE


def _searched(search: Search, cuts: Cuts, point: np.ndarray) -> Optimum:
    """Its end, after the checks that no search makes itself. One that is far gone or infeasible has no value."""
    objective, region = cuts.objective, cuts.objective.region
    try:
        best = search(cuts, point)
        is_far = np.isfinite(best.value) and objective.is_far_gone(best.point, best.value)
        if np.isfinite(best.value) and (is_far or not best.converged):
            objective.check_bounded(best.point)
    except Unbounded:
        return Optimum(objective.start, is_unbounded=True)

    if not (np.isfinite(best.value) and np.isfinite(best.point).all()):
        return Optimum(objective.start, is_finite=False)
    if is_far or not _is_feasible(region, best.point):
        return Optimum(objective.start, seems_convex=best.seems_convex)
    return best


def solve_one(
    search: Search, oracle: Oracle, start: Tensor, nearer: Tensor, descended: Descended | None, tolerance: Tolerance
) -> BestResponse:
    """One context's best decision [1, ...], from `nearer`. A fall without limit is measured from the first `start`."""
    oracle, first = oracle.precise("cpu"), wide(start[0])
    problem, region = oracle.problem, region_of(oracle.problem, first)
    point = wide(nearer[0]).flatten().numpy()
    point = nearest_whole(region, point) if region.steps.any() else region.feasible(point)

    with np.errstate(all="ignore"):
        objective = Objective(oracle, first, region, tolerance.gap)
        cuts = Cuts(objective, region, calls=problem.descent_steps * max(4, len(point) // 2))
        if not oracle.exact:
            cuts.pools_planes = may_be_convex(problem, oracle.points, objective.decision(point))
        if descended is not None:
            cuts.adopt(*(wide(part[0]).numpy() for part in (descended.origins, descended.values, descended.gradients)))
            scales = wide(descended.scales[0]).numpy()
            cuts.adopted_scaling = Scaling(region.directions(scales), scales, float(descended.unit))
        best = _searched(search, cuts, point)

    if best.is_unbounded:
        tolerance.notice("The loss falls without limit, so there is no best decision. Bound it, or add a penalty.")
    elif best.caveat is not None:
        tolerance.notice(best.caveat)
    elif is_convex(problem) and not best.seems_convex and np.isfinite(best.value):
        tolerance.notice(
            "The loss was declared convex, but its values and slopes say otherwise. There is no lower bound."
        )
    if not (is_convex(problem) and np.isfinite(best.lower)):
        best = replace(best, lower=np.nan)

    status = verdict(torch.tensor([best.converged]), best.is_spent, best.is_finite, best.is_unbounded)
    lower, value = torch.tensor([[best.lower], [best.value]], dtype=torch.float64)
    decision = objective.decision(best.point).to(start)
    return BestResponse(decision, of_ranks(status), lower, value, torch.tensor([best.seems_convex]))
