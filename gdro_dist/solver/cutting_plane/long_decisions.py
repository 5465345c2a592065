"""Decisions too long for the level method's dense algebra.

Under linear constraints, Kelley's method (1960) takes the lowest point of the cuts from a linear program, whose value
is also the lower bound. It stops when the gap is closed.

In a box, L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995) descends. It stops when no free coordinate has a slope beyond the
scenarios' noise, or when the tangent plane of a convex loss can fall by no more than the gap within the box.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from gdro_dist.problems.mixed_integer import Program
from gdro_dist.solver.cutting_plane.cuts import ACCEPTED, Cuts, Optimum, OutOfCalls
from gdro_dist.solver.probes import may_be_convex

_ROUNDING = 1e-7  # HiGHS's own tolerance
_LINE_STEPS = 4
_FIRST_WINDOW = 10.0  # in each coordinate's unit
_STEPS_PER_PROGRAM, _CALLS_PER_STEP = 6, 4  # of the problem's `steps`
_PATIENCE = 25
_STATIONARY = 3e-5  # the mean slope over the scenarios' typical slope, in every coordinate that is free to move


def _lowest_cut_point(cuts: Cuts, units: np.ndarray, window: float) -> tuple[np.ndarray | None, float]:
    """The feasible point that is best under the cuts, and a bound. An open set ends `window` units out."""
    region, origin = cuts.region, cuts.point
    slopes = cuts.gradients * units
    unit = np.abs(slopes).max() or 1.0
    planes = LinearConstraint(np.c_[slopes / unit, -np.ones(len(slopes))], ub=cuts.clearances() / unit)
    lower = np.where(np.isinf(region.lower), origin - window * units, region.lower)
    upper = np.where(np.isinf(region.upper), origin + window * units, region.upper)
    seen = replace(region, lower=lower, upper=upper, steps=0 * units)
    program = Program(seen, origin, units, np.append(0 * units, 1.0), planes, floors=np.array([-np.inf]))
    answer = program.solve(seconds=np.inf, gap=0.0)
    if answer.point is None:
        return None, -np.inf

    point, step = answer.point.clip(region.lower, region.upper), (answer.point - origin) / units / window
    if (np.isinf(np.where(step > 0, region.upper, region.lower)) & (np.abs(step) > 0.999)).any():  # the window held it
        return point, -np.inf
    return point, cuts.value + unit * (answer.value - _ROUNDING * (1 + abs(answer.value)))


def _line_search(cuts: Cuts, end: np.ndarray) -> None:
    """Cuts along the way from the best point to `end`, closing in on where the slope changes sign."""
    start, way = cuts.point, end - cuts.point
    near, near_slope = 0.0, cuts.best_sample().gradient @ way
    far, far_slope = 1.0, cuts.add(end).gradient @ way
    for _ in range(_LINE_STEPS):
        if not near_slope < 0 < far_slope:
            break
        share = near + (far - near) * np.clip(near_slope / (near_slope - far_slope), 0.02, 0.98)
        slope = cuts.add(start + share * way).gradient @ way
        if slope < 0:
            near, near_slope = share, slope
        else:
            far, far_slope = share, slope


def kelley_method(cuts: Cuts, start: np.ndarray) -> Optimum:
    """With a line search after each program. A loss that is linear in the decision needs one program."""
    region, width = cuts.region, cuts.region.upper - cuts.region.lower
    units = np.where((width > 0) & np.isfinite(width), width, np.abs(start) + 1)
    inwards = np.where(start < region.upper, 1, -1) * (width > 0)
    cuts.interior = start + 1e-2 * units * np.random.default_rng(0).uniform(0.5, 1, len(start)) * inwards
    if not np.isfinite(cuts.add(start).value):
        return Optimum(start)

    lower, window, is_spent = -np.inf, _FIRST_WINDOW, True
    with contextlib.suppress(OutOfCalls):
        for _ in range(max(cuts.objective.oracle.problem.descent_steps // _STEPS_PER_PROGRAM, 3)):
            point, bound = _lowest_cut_point(cuts, units, window)
            lower, before = max(lower, bound), cuts.point
            if point is not None and not cuts.is_closed(lower):
                _line_search(cuts, point)
            if point is None or cuts.is_closed(lower):
                is_spent = False
                break
            if (cuts.point == point).all() and (before != point).any():
                window *= 10

    if -cuts.clearances().min() > ACCEPTED * cuts.gap_to_reach():
        return Optimum(cuts.point, cuts.value, is_spent=is_spent)
    converged = cuts.is_closed(lower, ACCEPTED)
    return Optimum(cuts.point, cuts.value, lower, converged, seems_convex=True, is_spent=is_spent)


def limited_memory_bfgs(cuts: Cuts, start: np.ndarray) -> Optimum:
    """The best point met. It keeps no cuts."""
    objective, region, oracle = cuts.objective, cuts.region, cuts.objective.oracle
    best, at = start, (first := objective.sample(start))
    if not np.isfinite(first.value):
        return Optimum(start)
    is_convex = objective.is_declared_convex
    seems_convex = may_be_convex(oracle.problem, oracle.points, objective.decision(start), believes=False)

    unit, slopes = first.spread or abs(first.value) or 1.0, objective.typical_slopes(start)
    if is_convex and slopes.any():
        slopes = np.where(slopes > 0, slopes, np.median(slopes[slopes > 0]))
    else:  # a network's weights have one natural size, and a weight with a small slope must not get long steps
        slopes = np.full_like(slopes, slopes.max() or 1.0)
    scales = 0.1 * unit / len(start) ** 0.5 / slopes

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, at
        point = (start + scales * step).clip(region.lower, region.upper)
        sample = objective.sample(point)
        if not np.isfinite(sample.value + sample.gradient.sum()):
            return 1e6, 0 * step
        if sample.value < at.value:
            best, at = point, sample
        return (sample.value - first.value) / unit, sample.gradient * scales / unit

    values, steepness = [], []

    def stop_on_a_kink(step: np.ndarray) -> None:
        """Where neither the loss nor its gradient falls any more, the loss is not smooth."""
        values.append(at.value)
        steepness.append(np.linalg.norm(at.gradient * scales))
        if len(values) < _PATIENCE or values[-_PATIENCE] - at.value >= objective.tolerance * unit:
            return
        if steepness[-1] > 0.9 * steepness[-_PATIENCE]:
            raise StopIteration

    calls = _CALLS_PER_STEP * oracle.problem.descent_steps
    ended = minimize(
        scaled,
        0 * start,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds((region.lower - start) / scales, (region.upper - start) / scales),
        options={"maxfun": calls, "maxiter": calls, "ftol": 1e-14, "gtol": 1e-6 / len(start) ** 0.5, "maxls": 12},
        callback=stop_on_a_kink,
    )
    if not objective.exact:
        at = objective.sample(best, thorough=True)

    room = np.where(at.gradient > 0, best - region.lower, region.upper - best)
    free_slopes = np.abs(at.gradient) * (room > 0)
    fall = float(free_slopes @ np.where(free_slopes > 0, room, 0)) if is_convex and seems_convex else np.inf
    is_stationary = (free_slopes <= _STATIONARY * objective.typical_slopes(best)).all()
    is_closed = fall <= ACCEPTED * objective.tolerance * min(at.spread or np.inf, abs(at.value))
    return Optimum(best, at.value, at.value - fall, bool(is_stationary or is_closed), seems_convex, ended.status == 1)
