"""SciPy's L-BFGS-B, for a long decision in a box, such as a network's weights. Memory grows with its length alone."""

import numpy as np
from scipy.optimize import Bounds, minimize

from gdro_dist.adversaries.base import Effort
from gdro_dist.solver.cutting_plane.level import Optimum
from gdro_dist.solver.cutting_plane.objective import Objective

_PATIENCE = 25
_STATIONARY = 3e-5  # the mean slope over the scenarios' typical slope, in every coordinate that is free to move


def search_smoothly(objective: Objective, start: np.ndarray, calls: int, convex: bool) -> tuple[Optimum, bool]:
    """The best point met, and whether the calls ran out. Its stopping test is that the gradient has vanished."""
    region, best, first = objective.region, start, objective.sample(start)
    if not np.isfinite(first.value):
        return Optimum(start, np.nan, -np.inf, False, False), False
    unit, slopes, at = first.spread or abs(first.value) or 1.0, objective.typical_slopes(start), first
    usual = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
    # A network's weights have one natural size, and a weight with a small slope must not get long steps.
    scales = 0.1 * unit / len(start) ** 0.5 / (np.where(slopes > 0, slopes, usual) if convex else slopes.max() or 1.0)

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, at
        point = (start + scales * step).clip(region.lower, region.upper)
        found = objective.sample(point)
        if not np.isfinite(found.value + found.gradient.sum()):
            return 1e6, 0 * step
        best, at = (point, found) if found.value < at.value else (best, at)
        return (found.value - first.value) / unit, found.gradient * scales / unit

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
