"""Quasi-Newton steps for speed, then a level method that finishes the work and proves it.

The level method asks for the nearest point at which all the cuts lie a given depth below the best value. If
there is one, it is tried. If there is none, that level is a lower bound.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gdro_dist.problems.region import Region, Shape, shortest
from gdro_dist.solver.cutting_plane.cuts import Cuts, OutOfCalls
from gdro_dist.solver.cutting_plane.frame import Frame, frame_at, frame_of_slopes
from gdro_dist.solver.cutting_plane.objective import Objective, Sample

_ROUNDS = 12
_ACCEPTED = 10  # an exact search that can get no further has converged within this many tolerances
_STALE = 30.0  # a frame is renewed once the spread has changed by this factor


@dataclass(frozen=True)
class Optimum:
    """With only a point, it stands for a search that found no finite loss."""

    point: np.ndarray
    value: float = np.nan
    lower: float = -np.inf  # true if the function is convex, and −∞ where nothing was proved
    converged: bool = False
    seems_convex: bool = False


class _LeftTheSet(Exception):
    pass


def _quasi_newton(cuts: Cuts, frame: Frame) -> None:
    origin, start, basis = cuts.point, cuts.value, frame.basis
    rows, room = cuts.region.around(origin, basis)
    room = room.clip(0)

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        # SLSQP gives up on rounding errors by stepping anywhere at all.
        if not np.isfinite(step).all() or (rows @ step - room).max(initial=0) > 1e-9:
            raise _LeftTheSet
        point, moved = cuts.admit(origin + basis @ step)
        sample = cuts.add(point)
        if moved:
            raise _LeftTheSet
        return min((sample.value - start) / frame.unit, 1e6), sample.gradient @ basis / frame.unit

    faces = {"type": "ineq", "fun": lambda step: room - rows @ step, "jac": lambda step: -rows}
    options = {"maxiter": 30 + 8 * basis.shape[1], "ftol": 0.3 * cuts.objective.tolerance}
    with contextlib.suppress(_LeftTheSet):
        zero = np.zeros(basis.shape[1])
        optimize.minimize(
            scaled, zero, jac=True, method="SLSQP", constraints=[faces] if len(rows) else [], options=options
        )


def _level_steps(cuts: Cuts, frame: Frame, lower: float, steps: int, give_up: float = -np.inf) -> float:
    """The best lower bound, once the gap closes, the frame is stale or the value is below `give_up`."""
    basis, spread = frame.basis, cuts.best_sample().spread
    depth, reach = 0.0, 0.0
    for _ in range(steps):
        point, value, wanted = cuts.point, cuts.value, cuts.gap_to_reach()
        is_stale = not spread / _STALE <= cuts.best_sample().spread <= (spread or np.inf) * _STALE
        if value - lower <= wanted or is_stale or value < give_up:
            break
        depth = max(min(depth, 0.5 * (value - lower)), 0.8 * wanted, 1e-300)
        rows, room = cuts.region.around(point, basis)
        # A plane that passes above the best point disproves convexity. Mirrored, it still describes its vicinity.
        limits = np.append(np.abs(cuts.clearances()) - depth, room.clip(0))
        step = shortest(np.vstack([cuts.gradients @ basis, rows]), limits)
        if step is None:
            lower, depth = value - depth, 0.3 * depth
            continue
        length, allowed = np.linalg.norm(step), max(reach, (depth / frame.unit) ** 0.5)
        share = min(1.0, allowed / length) if length else 1.0
        if (rows @ step - room.clip(0)).max(initial=0) * share > 1e-9:  # too nearly empty to be solved accurately
            depth *= 0.5 if depth > wanted else 2.5
            continue
        gain = value - cuts.add(cuts.admit(point + share * basis @ step)[0]).value
        if gain > 0.5 * share * depth:
            depth *= 2
        reach = 3 * share * length if gain > 0 else 0.8 * reach
    return lower


def _finds_better(cuts: Cuts, frame: Frame, rng: np.random.Generator) -> bool:
    """Look around a stationary point, which may be a saddle, a plateau or a shallow dip."""
    point, bar = cuts.point, cuts.value - cuts.gap_to_reach()
    mixed = frame.basis @ rng.standard_normal((frame.basis.shape[1], 4)) / frame.basis.shape[1] ** 0.5
    directions = np.hstack([frame.basis, np.diag(frame.scales), mixed]).T
    tried = point + np.vstack([size * directions for size in (-3, -0.3, 0.3, 3)])
    tried = tried.clip(cuts.region.lower, cuts.region.upper)
    ranked = np.argsort(np.nan_to_num(cuts.objective.responses(tried).mean(1), nan=np.inf))
    for candidate in [*tried[ranked[:4]], *(point + mixed.T), *(point - mixed.T)]:
        cuts.add(cuts.region.feasible(candidate))
    return cuts.value < bar


def _finite_start(objective: Objective, region: Region, start: np.ndarray) -> tuple[np.ndarray, Sample]:
    """`start`, or else a feasible point at which the loss is defined."""
    rng, first = np.random.default_rng(0), objective.sample(start)
    if np.isfinite(first.value):
        return start, first
    width = np.where(np.isfinite(region.upper - region.lower), region.upper - region.lower, np.abs(start) + 1)
    for size in 10.0 ** np.array([-1, 0, -3, 1, -6, 3, 6]):
        for signs in (1, -1, *rng.choice([-1, 1], (3, len(start)))):
            point = region.feasible(start + size * signs * width * rng.uniform(0.5, 1, len(start)))
            if np.isfinite((sample := objective.sample(point)).value):
                return point, sample
    return start, first


def is_closed(cuts: Cuts, lower: float, exact_slack: float = 1.0, searched_slack: float = 1.5) -> bool:
    """Whether the gap is closed, also after an adversary that searches has tried its hardest at the best point."""
    slack = exact_slack if cuts.objective.exact else searched_slack
    for _ in range(3 * cuts.rechecks):
        if cuts.value - lower > slack * cuts.gap_to_reach() or (cuts.point == cuts.checked).all():
            break
        cuts.checked = cuts.point
        cuts.add(cuts.checked, thorough=True)
    is_checked = not cuts.rechecks or bool((cuts.point == cuts.checked).all())
    return is_checked and cuts.value - lower <= slack * cuts.gap_to_reach()


def _confirmed(cuts: Cuts, point: np.ndarray, rng: np.random.Generator) -> float:
    """A lower bound from the adopted cuts and a few more, which is enough where descent has found the optimum."""
    slopes = np.vstack([cuts.gradients, cuts.objective.typical_slopes(point, sums=3)])
    frame = frame_of_slopes(cuts.region, slopes, float(np.ptp(cuts.objective.responses(point[None]))) / 5)
    if frame is None:
        return -np.inf
    cuts.interior = cuts.region.interior(point, frame.basis, rng)
    if not np.isfinite(cuts.add(point).value):
        return -np.inf
    give_up = cuts.value - 30 * cuts.gap_to_reach()
    return _level_steps(cuts, frame, -np.inf, 10 + 3 * len(point), give_up)


def search(cuts: Cuts, start: np.ndarray, trusted: bool, on_a_kink: bool = False) -> Optimum:
    """Search from the feasible `start`. Unless convexity is `trusted`, a solution must survive a look around."""
    objective, rng = cuts.objective, np.random.default_rng(0)
    lower, converged, violation = -np.inf, False, 0.0
    with contextlib.suppress(OutOfCalls):
        if trusted and len(cuts.heights):
            lower = _confirmed(cuts, start, rng)
            converged = not cuts.is_empty and is_closed(cuts, lower)
        point, at = _finite_start(objective, cuts.region, start) if cuts.is_empty else (cuts.point, cuts.best_sample())
        if not np.isfinite(at.value):
            return Optimum(start)
        for turn in range(_ROUNDS * (not converged)):
            frame = frame_at(objective, cuts.region, point, at)
            cuts.interior = cuts.region.interior(point, frame.basis, rng)
            if cuts.is_empty and not np.isfinite(cuts.add(point).value):
                return Optimum(point)
            before, _, spread = cuts.value, cuts.gap_to_reach(), cuts.best_sample().spread
            if frame.basis.size and (turn or not on_a_kink):
                _quasi_newton(cuts, frame)
            fresh = not cuts.best_sample().spread < spread / _STALE
            lower = _level_steps(cuts, frame, lower, 100 + 20 * frame.basis.shape[1]) if fresh else -np.inf
            wanted, gain = cuts.gap_to_reach(), before - cuts.value
            converged = is_closed(cuts, lower, _ACCEPTED if gain <= wanted else 1)
            if converged and not trusted and frame.basis.size:
                converged = False  # until the look around is complete
                converged = not _finds_better(cuts, frame, rng)
            violation = max(violation, -cuts.clearances().min())
            if violation > _ACCEPTED * wanted:
                # Far planes prove nothing, so only a fresh start that gains nothing counts.
                converged, lower = converged and gain <= _ACCEPTED * wanted and not cuts.convex, -np.inf
                cuts.convex = False
                cuts.keep_only_the_best()
            if converged or (objective.exact and fresh and gain <= 0 and cuts.convex):
                break
            point, at = cuts.point, cuts.best_sample()
    violation = max(violation, -cuts.clearances().min())
    seems_convex = cuts.convex and violation <= _ACCEPTED * cuts.gap_to_reach()
    # Only the nearest point tells a face of the set.
    converged &= cuts.region.shape is Shape.CONVEX or not cuts.left_the_set
    converged &= seems_convex or not cuts.convex
    point, best = cuts.point, cuts.best_sample()
    if objective.exact and not objective.sample(point).value <= best.value + cuts.gap_to_reach():
        point = cuts.origins[cuts.best]  # the loss is undefined, or jumps, on the very edge
    return Optimum(point, best.value, lower - violation if seems_convex else -np.inf, bool(converged), seems_convex)
