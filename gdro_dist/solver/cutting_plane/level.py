"""The level method, with quasi-Newton steps for speed.

It asks for the nearest feasible point at which all the cuts lie a given depth below the best value. If there is one,
it is tried. If there is none, that level is a lower bound (Lemaréchal, Nemirovskii and Nesterov, 1995). Distances are
measured in a `Scaling`, which is renewed in each turn. A turn begins with SLSQP, which is far quicker where the loss
is smooth, and whose cuts are kept.

It stops when the best value is within the gap of the bound. Unless the loss was declared convex, the answer must also
survive a look around, since cuts then describe only its vicinity.
"""

import contextlib

import numpy as np
from scipy import optimize

from gdro_dist.problems.region import Region, shortest
from gdro_dist.solver.cutting_plane.cuts import ACCEPTED, Cuts, Optimum, OutOfCalls
from gdro_dist.solver.cutting_plane.objective import Objective, Sample
from gdro_dist.solver.cutting_plane.scaling import Scaling, scaling_at

_TURNS = 12
_STALE = 30.0  # a scaling is renewed once the spread has changed by this factor
_OUTSIDE = 1e-9  # of a scaled step: more than rounding
_SEARCHED_GAPS = 1.5  # that count as closed for an oracle that searches, whose own error adds to the gap
_ROWS_PER_ENTRY = 2  # of the decision: the cuts that a step is first sought among
_QUICK_ROWS = 300  # up to which it is as quick to take them all
_FAR_FROM_DONE = 30  # gaps that a descent's end may still gain before its cuts are not worth building on


class _LeftTheSet(Exception):
    pass


def _quasi_newton(cuts: Cuts, scaling: Scaling) -> None:
    origin, start, basis = cuts.point, cuts.value, scaling.basis
    rows, room = cuts.region.around(origin, basis)
    room = room.clip(0)

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        # SLSQP gives up on rounding errors by stepping anywhere at all.
        if not np.isfinite(step).all() or (rows @ step - room).max(initial=0) > _OUTSIDE:
            raise _LeftTheSet
        point, was_moved = cuts.admit(origin + basis @ step)
        sample = cuts.add(point)
        if was_moved:
            raise _LeftTheSet
        return min((sample.value - start) / scaling.unit, 1e6), sample.gradient @ basis / scaling.unit

    faces = []
    if len(rows):
        faces.append({"type": "ineq", "fun": lambda step: room - rows @ step, "jac": lambda step: -rows})
    options = {"maxiter": 30 + 8 * basis.shape[1], "ftol": 0.3 * cuts.objective.tolerance}
    with contextlib.suppress(_LeftTheSet):
        optimize.minimize(
            scaled, np.zeros(basis.shape[1]), jac=True, method="SLSQP", constraints=faces, options=options
        )


def _shortest_from(guess: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> np.ndarray | None:
    """`shortest`, on the rows that are tightest at `guess` and on those that its answers then break.

    Few of the cuts shape a step, and least squares on thousands of them would take nearly all of a search's time.
    """
    few, norms = _ROWS_PER_ENTRY * (len(guess) + 1), np.linalg.norm(rows, axis=1).clip(1e-300)
    if len(rows) <= max(2 * few, _QUICK_ROWS):
        return shortest(rows, limits)
    is_used = np.zeros(len(rows), dtype=bool)
    is_used[np.argsort((limits - rows @ guess) / norms)[:few]] = True
    while (step := shortest(rows[is_used], limits[is_used])) is not None:
        room = (limits - rows @ step) / norms
        if not room[~is_used].min(initial=0) < room[is_used].min(initial=0):  # which is rounding
            break
        is_used[np.argsort(np.where(is_used, np.inf, room))[: few // 2]] = True
    return step


def _level_steps(cuts: Cuts, scaling: Scaling, lower: float, steps: int, give_up: float = -np.inf) -> float:
    """The best lower bound, once the gap closes, the scaling is stale or the value is below `give_up`.

    The depth doubles while steps gain half of it, and falls once a level is proved empty. A step's length is limited
    to a reach, which grows with each gain.
    """
    basis, first_spread = scaling.basis, cuts.best_sample().spread
    depth, reach, last_step = 0.0, 0.0, np.zeros(basis.shape[1])
    asked = set[tuple[int, float, float]]()
    for _ in range(steps):
        point, best, wanted = cuts.point, cuts.best_sample(), cuts.gap_to_reach()
        is_stale = not first_spread / _STALE <= best.spread <= (first_spread or np.inf) * _STALE
        if best.value - lower <= wanted or is_stale or best.value < give_up:
            break

        depth = max(min(depth, 0.5 * (best.value - lower)), 0.8 * wanted)
        if (state := (cuts.calls, depth, lower)) in asked:  # no level near this one can be solved well
            break
        asked.add(state)
        rows, room = cuts.region.around(point, basis)
        room = room.clip(0)
        # A plane that passes above the best point disproves convexity. Mirrored, it still describes its vicinity.
        limits = np.append(np.abs(cuts.clearances()) - depth, room)
        step = _shortest_from(last_step, np.vstack([cuts.gradients @ basis, rows]), limits)
        if step is None:
            lower, depth = best.value - depth, 0.3 * depth
            continue

        last_step = step
        length, allowed = float(np.linalg.norm(step)), max(reach, (depth / scaling.unit) ** 0.5)
        share = min(1.0, allowed / length) if length else 1.0
        if (rows @ step - room).max(initial=0) * share > _OUTSIDE:  # the level is too nearly empty to be solved well
            depth *= 0.5 if depth > wanted else 2.5
            continue
        end = point + basis @ step
        tried, was_moved = cuts.admit(end)  # a curved set shows its face there, though a short step would not leave it
        if share < 1:
            tried = cuts.admit(point + share * basis @ step)[0]
        sample = cuts.add(tried)
        gain = best.value - sample.value
        if gain > 0.5 * share * depth:
            depth *= 2
        at_the_end = sample.value + sample.gradient @ (end - tried)
        is_too_short = not was_moved and at_the_end < best.value - 0.5 * depth  # its cut leaves the same step open
        reach = 3 * share * length if gain > 0 or is_too_short else 0.8 * reach
    return lower


def _finds_better(cuts: Cuts, scaling: Scaling, rng: np.random.Generator) -> bool:
    """Look around a stationary point, which may be a saddle, a plateau or a shallow dip."""
    point, bar, size = cuts.point, cuts.value - cuts.gap_to_reach(), scaling.basis.shape[1]
    mixed = (scaling.basis @ rng.standard_normal((size, 4))).T / size**0.5
    directions = np.vstack([scaling.basis.T, np.diag(scaling.scales), mixed])
    tried = point + np.vstack([length * directions for length in (-3, -0.3, 0.3, 3)])
    tried = tried.clip(cuts.region.lower, cuts.region.upper)
    promising = np.argsort(np.nan_to_num(cuts.objective.responses(tried).mean(1), nan=np.inf))[:4]
    for candidate in [*tried[promising], *(point + mixed), *(point - mixed)]:
        cuts.add(cuts.region.feasible(candidate))
    return cuts.value < bar


def _finite_start(objective: Objective, region: Region, start: np.ndarray) -> tuple[np.ndarray, Sample]:
    """`start`, or else a feasible point at which the loss is defined."""
    rng, first = np.random.default_rng(0), objective.sample(start)
    if np.isfinite(first.value):
        return start, first
    width = np.where(np.isfinite(region.upper - region.lower), region.upper - region.lower, np.abs(start) + 1)
    for length in 10.0 ** np.array([-1, 0, -3, 1, -6, 3, 6]):
        for signs in (1, -1, *rng.choice([-1, 1], (3, len(start)))):
            point = region.feasible(start + length * signs * width * rng.uniform(0.5, 1, len(start)))
            if np.isfinite((sample := objective.sample(point)).value):
                return point, sample
    return start, first


class _LevelMethod:
    def __init__(self, cuts: Cuts) -> None:
        self.cuts, self.objective, self.rng = cuts, cuts.objective, np.random.default_rng(0)
        self.lower, self.converged = -np.inf, False
        self.violation = 0.0  # the most by which a cut has passed above the best point

    def _is_closed(self, exact_gaps: float = 1.0) -> bool:
        return self.cuts.is_closed(self.lower, exact_gaps if self.objective.exact else _SEARCHED_GAPS)

    def confirm(self, point: np.ndarray, scaling: Scaling) -> None:
        """Bound the loss by the adopted cuts and a few more, which is enough where descent has found the optimum."""
        cuts = self.cuts
        cuts.interior = cuts.region.interior(point, scaling.basis, self.rng)
        if np.isfinite(cuts.add(point).value):
            give_up = cuts.value - _FAR_FROM_DONE * cuts.gap_to_reach()
            self.lower = _level_steps(cuts, scaling, -np.inf, 10 + 3 * len(point), give_up)
            self.converged = self._is_closed()

    def turn(self, point: np.ndarray, at: Sample) -> bool:
        """Scale, descend and bound, from this point. Returns whether another turn could gain anything."""
        cuts, objective = self.cuts, self.objective
        scaling = scaling_at(objective, cuts.region, point, at)
        cuts.interior = cuts.region.interior(point, scaling.basis, self.rng)
        if cuts.is_empty and not np.isfinite(cuts.add(point).value):
            return False

        cuts.gap_to_reach()  # which may raise the least spread
        before, can_move = cuts.best_sample(), scaling.basis.size > 0
        if can_move:
            _quasi_newton(cuts, scaling)
        is_fresh = not cuts.best_sample().spread < before.spread / _STALE
        steps = 100 + 20 * scaling.basis.shape[1]
        self.lower = _level_steps(cuts, scaling, self.lower, steps) if is_fresh else -np.inf

        wanted, gain = cuts.gap_to_reach(), before.value - cuts.value
        is_closed = self._is_closed(ACCEPTED if gain <= wanted else 1)
        if is_closed and can_move and not objective.is_declared_convex:
            is_closed = not _finds_better(cuts, scaling, self.rng)
        self.converged = is_closed

        self.violation = max(self.violation, -cuts.clearances().min())
        if self.violation > ACCEPTED * wanted:
            # Far planes prove nothing, so only a fresh start that gains nothing counts.
            self.converged = is_closed and gain <= ACCEPTED * wanted and not cuts.convex
            self.lower, cuts.convex = -np.inf, False
            cuts.keep_only_the_best()
        is_stuck = objective.exact and is_fresh and gain <= 0 and cuts.convex
        return not (self.converged or is_stuck)

    def optimum(self) -> Optimum:
        cuts = self.cuts
        violation = max(self.violation, -cuts.clearances().min())
        seems_convex = bool(cuts.convex and violation <= ACCEPTED * cuts.gap_to_reach())
        point, value = cuts.point, cuts.value
        if self.objective.exact and not self.objective.sample(point).value <= value + cuts.gap_to_reach():
            point = cuts.origins[cuts.best]  # the loss is undefined, or jumps, on the very edge
        return Optimum(
            point,
            value,
            lower=self.lower - violation if seems_convex else -np.inf,
            converged=bool(self.converged and (seems_convex or not cuts.convex)),
            seems_convex=seems_convex,
            is_spent=cuts.calls <= 0,
        )


def level_method(cuts: Cuts, start: np.ndarray) -> Optimum:
    """From the feasible `start`."""
    method = _LevelMethod(cuts)
    with contextlib.suppress(OutOfCalls):
        if cuts.objective.is_declared_convex and cuts.adopted_scaling is not None and cuts.adopted_scaling.unit > 0:
            method.confirm(start, cuts.adopted_scaling)
        for _ in range(0 if method.converged else _TURNS):
            if cuts.is_empty:
                point, at = _finite_start(cuts.objective, cuts.region, start)
            else:
                point, at = cuts.point, cuts.best_sample()
            if not (np.isfinite(at.value) and method.turn(point, at)):
                break
    return Optimum(start) if cuts.is_empty else method.optimum()
