"""Whole-number decisions, by outer approximation (Duran and Grossmann, 1986).

The relaxed problem gives the first cuts. The master then proposes whole numbers and a lower bound, the other entries
are solved for those, and their cuts join the master. It stops when the best point is within the gap of the bound, which
happens for a convex loss. For any other, a local search steps the whole numbers up and down, and proves nothing.
"""

import contextlib
import itertools
import time
from dataclasses import replace

import numpy as np

from gdro_dist.core.errors import InputError
from gdro_dist.problems.region import Region
from gdro_dist.solver.cutting_plane.cuts import ACCEPTED, Cuts, Optimum
from gdro_dist.solver.cutting_plane.level import level_method
from gdro_dist.solver.cutting_plane.long_decisions import kelley_method
from gdro_dist.solver.cutting_plane.master import Master
from gdro_dist.solver.cutting_plane.scaling import scales_at
from gdro_dist.solver.structure import MAX_DENSE

_SWAPS, _SWAPPED_ENTRIES = 200, 60  # the most that the local search tries, and makes them of
_KEPT_CUTS = 3  # per entry, of each search over the other entries
_IDLE_ROUNDS = 3
_FEASIBLE = 1e-7


def _key(point: np.ndarray) -> bytes:
    return (point + 0.0).tobytes()  # which makes −0 equal to 0


class _Incumbent:
    """The best feasible point so far. Every point that is tried adds its cut."""

    def __init__(self, cuts: Cuts, region: Region, master: Master, calls: int) -> None:
        self.cuts, self.region, self.master, self.calls = cuts, region, master, calls
        self.tried: dict[bytes, tuple[np.ndarray, int]] = {}  # each point, and its cut's row
        self._completed: set[bytes] = set()

    def _best(self) -> tuple[np.ndarray, int]:
        return min(self.tried.values(), key=lambda entry: self.cuts.values[entry[1]])

    @property
    def point(self) -> np.ndarray:
        return self._best()[0]

    @property
    def value(self) -> float:
        return float(self.cuts.values[self._best()[1]])

    def gap_to_reach(self) -> float:
        objective, size = self.cuts.objective, abs(self.value)
        spread = max(self.cuts.spreads[self._best()[1]], 0.01 * size)
        gap = objective.tolerance * min(spread, max(size, 0.01 * spread))
        return max((ACCEPTED if objective.exact else 2) * gap, 1e-5 * self.master.unit)

    def is_closed(self, lower: float) -> bool:
        if self.value - lower <= self.gap_to_reach() and not self.cuts.objective.exact:
            self.offer(self.point, thorough=True)
        return self.value - lower <= self.gap_to_reach()

    def offer(self, point: np.ndarray, thorough: bool = False) -> None:
        """Try it, unless it is infeasible or was tried."""
        region = self.region
        is_within = ((region.lower <= point) & (point <= region.upper) | (region.steps == 0)).all()
        if not is_within or not region.pinned(point).excess(point, _FEASIBLE) <= _FEASIBLE:
            return
        if thorough or _key(point) not in self.tried:
            self.cuts.calls = max(self.cuts.calls, 1)  # only the time limits this search
            if np.isfinite(self.cuts.add(point, thorough).value):
                self.tried[_key(point)] = point + 0.0, len(self.cuts.values) - 1

    def complete(self, point: np.ndarray) -> None:
        """Try these whole numbers with the best values of the other entries."""
        rest = replace(self.cuts.region, steps=self.region.steps).pinned(point)
        key = _key(point[self.region.steps > 0])
        with contextlib.suppress(InputError):  # the program's tolerance may have hidden that they do not fit
            point = rest.nearest(point)
            self.offer(point)
            self.master.learn(point)
            if key in self._completed or not (rest.lower < rest.upper).any() or len(point) > MAX_DENSE:
                return
            self._completed.add(key)

            inner = Cuts(self.cuts.objective, rest, self.calls)
            inner.convex, inner.pools_planes, inner.rechecks = self.cuts.convex, self.cuts.pools_planes, False
            best = level_method(inner, point)
            if np.isfinite(best.value):
                closest = inner.clearances().argsort()[: _KEPT_CUTS * len(point)]
                self.cuts.adopt(inner.origins[closest], inner.heights[closest], inner.gradients[closest])
                self.offer(best.point)
                self.master.learn(best.point)

    def improve_locally(self, deadline: float) -> None:
        """Step one whole number up or down, or one up and another down, until nothing gains."""
        moves = np.diag(self.region.steps)[self.region.steps > 0]
        while time.monotonic() < deadline:
            (point, row), value = self._best(), self.value
            for move in [*moves, *-moves]:
                self.offer(point + move)
            if self.value >= value:
                swaps = [up - down for up, down in itertools.permutations(moves[:_SWAPPED_ENTRIES], 2)]
                for move in sorted(swaps, key=self.cuts.gradients[row].dot)[:_SWAPS]:
                    self.offer(point + move)
            if self.value >= value:
                return

    def raise_the_bound(self, lower: float, deadline: float) -> float:
        """Solve the master and complete its proposal in turn, for as long as that teaches anything."""
        master, idle = self.master, 0
        while idle < _IDLE_ROUNDS and time.monotonic() < deadline and not self.is_closed(lower):
            before = len(self.tried), len(master.heights), lower
            room = max(self.value - master.level, self.gap_to_reach())
            point, bound = master.solve(deadline - time.monotonic(), min(0.3 * self.gap_to_reach() / room, 0.1))
            lower = max(lower, bound)
            if point is None:
                break
            if not self.is_closed(lower):
                self.complete(point)
            idle = idle + 1 if before == (len(self.tried), len(master.heights), lower) else 0
        return lower


def outer_approximation(cuts: Cuts, start: np.ndarray) -> Optimum:
    """From the feasible `start`, within the problem's time limit."""
    region, objective, calls = cuts.region, cuts.objective, cuts.calls
    deadline = time.monotonic() + objective.oracle.problem.time_limit
    cuts.region, cuts.rechecks = replace(region, projection=None, steps=np.zeros(0)), False
    relaxed = (level_method if len(start) <= MAX_DENSE else kelley_method)(cuts, start)
    if np.isnan(relaxed.value):
        return Optimum(start)

    is_whole, units = region.steps > 0, region.steps
    if not is_whole.all():
        units = np.where(is_whole, region.steps, scales_at(objective, cuts.region, relaxed.point))
    rounded = np.where(is_whole, relaxed.point.round(), relaxed.point)
    master = Master(cuts, region, rounded, np.where(units > 0, units, 1.0), relaxed.lower)
    master.learn(relaxed.point)
    incumbent = _Incumbent(cuts, region, master, calls)
    incumbent.offer(start)
    incumbent.complete(rounded.clip(region.lower, region.upper))
    if not incumbent.tried:
        return Optimum(start)

    lower = incumbent.raise_the_bound(relaxed.lower, deadline) if relaxed.seems_convex else -np.inf
    converged = incumbent.is_closed(lower)
    if not (converged and objective.is_declared_convex):
        incumbent.improve_locally(deadline)

    point, value, gap = incumbent.point, incumbent.value, incumbent.gap_to_reach()
    is_spent = time.monotonic() >= deadline
    is_above_all = max(cuts.planes_at(point).max(), lower) <= value + gap and -cuts.clearances().min() <= gap
    if not (relaxed.seems_convex and is_above_all):
        return Optimum(point, value, is_spent=is_spent)
    return Optimum(point, value, lower, converged, seems_convex=True, is_spent=is_spent)
