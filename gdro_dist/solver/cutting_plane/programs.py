"""The cuts and the linear constraints as one program for HiGHS: for decisions too long for dense algebra."""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from gdro_dist.problems.region import Region
from gdro_dist.solver.cutting_plane.cuts import Cuts, OutOfCalls
from gdro_dist.solver.cutting_plane.level import Optimum, is_closed

_ROUNDING = 1e-7  # HiGHS's own tolerance
_LINE_STEPS = 4


@dataclass(frozen=True)
class Proposal:
    point: np.ndarray
    lower: float  # on the loss over the whole set, or −∞


def _constraints(region: Region, origin: np.ndarray, units: np.ndarray) -> list[LinearConstraint]:
    """The region's rows on (z, objective), for x = origin + units · z."""
    found = []
    for rows, limits, is_equality in ((region.rows, region.limits, False), (region.sums, region.totals, True)):
        sizes = np.abs(rows * units).max(1).clip(1e-300)
        scaled, room = np.pad(rows * units / sizes[:, None], ((0, 0), (0, 1))), (limits - rows @ origin) / sizes
        found += [LinearConstraint(scaled, room if is_equality else -np.inf, room)] if len(rows) else []
    return found


def lowest_cut_point(cuts: Cuts, units: np.ndarray, window: float) -> Proposal | None:
    """The feasible point that is best under the cuts, within `window` units of the best one where it has no bound."""
    region, origin = cuts.region, cuts.point
    slopes = cuts.gradients * units
    unit = np.abs(slopes).max() or 1.0
    planes = LinearConstraint(np.c_[slopes / unit, -np.ones(len(slopes))], ub=cuts.clearances() / unit)
    low, high = (region.lower - origin) / units, (region.upper - origin) / units
    found = milp(
        np.append(np.zeros_like(origin), 1.0),
        constraints=[planes, *_constraints(region, origin, units)],
        bounds=Bounds(
            np.append(np.nan_to_num(low, neginf=-window), -np.inf),
            np.append(np.nan_to_num(high, posinf=window), np.inf),
        ),
    )
    if found.status != 0:
        return None
    step = found.x[:-1]
    is_held = (np.isinf(low) & (step < -0.999 * window) | np.isinf(high) & (step > 0.999 * window)).any()
    lower = -np.inf if is_held else cuts.value + unit * (found.fun - _ROUNDING * (1 + abs(found.fun)))
    return Proposal((origin + units * step).clip(region.lower, region.upper), lower)


def _line_search(cuts: Cuts, end: np.ndarray) -> None:
    """Cuts along the way from the best point to `end`, closing in on where the slope changes sign."""
    start, way = cuts.point, end - cuts.point
    near, far = (0.0, cuts.best_sample().gradient @ way), (1.0, cuts.add(end).gradient @ way)
    for _ in range(_LINE_STEPS):
        if not near[1] < 0 < far[1]:
            break
        share = near[0] + (far[0] - near[0]) * np.clip(near[1] / (near[1] - far[1]), 0.02, 0.98)
        tried = share, cuts.add(start + share * way).gradient @ way
        near, far = (tried, far) if tried[1] < 0 else (near, tried)


def search_by_programs(cuts: Cuts, start: np.ndarray, programs: int) -> Optimum:
    """Kelley's method with a line search. A loss that is linear in the decision needs one program."""
    region, lower, window = cuts.region, -np.inf, 10.0
    width = region.upper - region.lower
    units = np.where((width > 0) & np.isfinite(width), width, np.abs(start) + 1)
    cuts.interior = start + 1e-2 * units * np.random.default_rng(0).uniform(0.5, 1, len(start)) * np.where(
        start < region.upper, 1, -1
    ) * (width > 0)
    if not np.isfinite(cuts.add(start).value):
        return Optimum(start, np.nan, lower, False, False)
    with contextlib.suppress(OutOfCalls):
        for _ in range(programs):
            if (proposal := lowest_cut_point(cuts, units, window)) is None:
                break
            lower, before = max(lower, proposal.lower), cuts.point
            if not is_closed(cuts, lower):
                _line_search(cuts, proposal.point)
            if is_closed(cuts, lower):
                break
            window *= 10 if (cuts.point == proposal.point).all() and (before != proposal.point).any() else 1
        else:
            cuts.calls = 0 if programs > 2 else cuts.calls
    seems_convex = cuts.convex and -cuts.clearances().min() <= 10 * cuts.gap_to_reach()
    converged = seems_convex and is_closed(cuts, lower, 10 if cuts.objective.exact else 1.5)
    return Optimum(cuts.point, cuts.value, lower if seems_convex else -np.inf, converged, seems_convex)
