"""Decisions too long for dense algebra: HiGHS over the cuts under linear constraints, and L-BFGS-B in a box."""

import contextlib
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from gdro_dist.adversaries.base import Effort
from gdro_dist.problems.mixed_integer import Program
from gdro_dist.solver.cutting_plane.cuts import Cuts, OutOfCalls
from gdro_dist.solver.cutting_plane.level import Optimum, is_closed
from gdro_dist.solver.cutting_plane.objective import Objective

_ROUNDING = 1e-7  # HiGHS's own tolerance
_LINE_STEPS = 4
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
    step = (answer.point - origin) / units / window
    is_held = (np.isinf(region.lower) & (step < -0.999) | np.isinf(region.upper) & (step > 0.999)).any()
    bound = cuts.value + unit * (answer.value - _ROUNDING * (1 + abs(answer.value)))
    return answer.point.clip(region.lower, region.upper), -np.inf if is_held else bound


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
    inwards = np.where(start < region.upper, 1, -1) * (width > 0)
    cuts.interior = start + 1e-2 * units * np.random.default_rng(0).uniform(0.5, 1, len(start)) * inwards
    if not np.isfinite(cuts.add(start).value):
        return Optimum(start, lower=lower)
    with contextlib.suppress(OutOfCalls):
        for _ in range(programs):
            point, bound = _lowest_cut_point(cuts, units, window)
            if point is None:
                break
            lower, before = max(lower, bound), cuts.point
            if not is_closed(cuts, lower, searched_slack=1):
                _line_search(cuts, point)
            if is_closed(cuts, lower, searched_slack=1):
                break
            window *= 10 if (cuts.point == point).all() and (before != point).any() else 1
        else:
            cuts.calls = 0 if programs > 2 else cuts.calls
    seems_convex = cuts.convex and -cuts.clearances().min() <= 10 * cuts.gap_to_reach()
    converged = seems_convex and is_closed(cuts, lower, 10)
    return Optimum(cuts.point, cuts.value, lower if seems_convex else -np.inf, converged, seems_convex)


def search_smoothly(objective: Objective, start: np.ndarray, calls: int, convex: bool) -> tuple[Optimum, bool]:
    """The best point met, and whether the calls ran out. Its stopping test is that the gradient has vanished."""
    region, best, first = objective.region, start, objective.sample(start)
    if not np.isfinite(first.value):
        return Optimum(start), False
    unit, slopes, at = first.spread or abs(first.value) or 1.0, objective.typical_slopes(start), first
    usual = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
    # A network's weights have one natural size, and a weight with a small slope must not get long steps.
    scales = 0.1 * unit / len(start) ** 0.5 / (np.where(slopes > 0, slopes, usual) if convex else slopes.max() or 1.0)

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, at
        point = (start + scales * step).clip(region.lower, region.upper)
        sample = objective.sample(point)
        if not np.isfinite(sample.value + sample.gradient.sum()):
            return 1e6, 0 * step
        best, at = (point, sample) if sample.value < at.value else (best, at)
        return (sample.value - first.value) / unit, sample.gradient * scales / unit

    history: list[tuple[float, float]] = []

    def stop_on_a_kink(step: np.ndarray) -> None:
        """Where neither the loss nor its gradient falls any more, the loss is not smooth."""
        history.append((at.value, float(np.linalg.norm(at.gradient * scales))))
        (value, slope), (now, steepness) = history[max(len(history) - _PATIENCE, 0)], history[-1]
        if len(history) >= _PATIENCE and value - now < objective.tolerance * unit and steepness > 0.9 * slope:
            raise StopIteration

    bounds = Bounds((region.lower - start) / scales, (region.upper - start) / scales)
    options = {"maxfun": calls, "maxiter": calls, "ftol": 1e-14, "gtol": 1e-6 / len(start) ** 0.5, "maxls": 12}
    ended = minimize(
        scaled, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=stop_on_a_kink
    )
    at = at if objective.exact else objective.sample(best, Effort.THOROUGH)
    room = np.where(at.gradient > 0, best - region.lower, region.upper - best)
    free = np.abs(at.gradient) * (room > 0)
    gap = float(free @ np.where(free > 0, room, 0)) if convex else np.inf  # the tangent plane's fall within the box
    is_stationary = (free <= _STATIONARY * objective.typical_slopes(best)).all()
    converged = bool(is_stationary or gap <= 10 * objective.tolerance * min(at.spread or np.inf, abs(at.value)))
    return Optimum(best, at.value, at.value - gap, converged, True), ended.status == 1
