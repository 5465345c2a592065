"""Every point that a search has tried, with its cut.

The cut at x_k is the plane F(x_k) + g_k · (x − x_k). For a convex F each lies below F, so their maximum is a model from
which a search takes both its next point and its lower bound (Kelley, 1960). A cut that passes above the best point
disproves convexity.

An oracle that searches may return too low a value. Its cuts are still valid, so they raise each other's values. And a
gap counts as closed only once that oracle has tried its hardest at the best point.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gdro_dist.problems.region import Region, has_moved
from gdro_dist.solver.cutting_plane.objective import Objective, Sample
from gdro_dist.solver.cutting_plane.scaling import Scaling

ACCEPTED = 10  # gaps: how far a search that can get no further, or a cut, may be off
_NUDGE = 1e-7  # of the way to an inner point
_MAGNIFIED = 1e4  # times a projection's move that may be mere rounding
_RECHECKS = 3
_TINIEST = 1e-300  # gap, for a loss and a slope of exactly 0
_COLUMNS = ("points", "origins", "gradients", "heights", "values", "spreads")  # each has a row per cut


@dataclass(frozen=True)
class Optimum:
    """How a search ended."""

    point: np.ndarray
    value: float = np.nan
    lower: float = -np.inf  # true if the function is convex, and −∞ where nothing was proved
    converged: bool = False
    seems_convex: bool = False
    is_spent: bool = False  # its calls or its time ran out
    is_finite: bool = True
    is_unbounded: bool = False
    caveat: str | None = None  # for the user


class OutOfCalls(Exception):
    pass


class Cuts:
    def __init__(self, objective: Objective, region: Region, calls: int) -> None:
        self.objective, self.region, self.calls = objective, region, calls
        size = len(region.lower)
        self.points = np.zeros((0, size))  # as they were asked for
        self.origins = np.zeros((0, size))  # as they were evaluated, after a nudge
        self.gradients = np.zeros((0, size))
        self.heights = np.zeros(0)  # of each plane at its origin
        self.values = np.zeros(0)  # the best known value of each point; infinite for an adopted cut
        self.spreads = np.zeros(0)

        self.convex = True  # until a cut shows otherwise
        self.pools_planes = True
        self.rechecks = not objective.exact
        self.interior: np.ndarray | None = None
        self.adopted_scaling: Scaling | None = None  # of the descent whose cuts were adopted
        self._checked = np.full(size, np.nan)  # the last point at which the oracle tried its hardest
        # Where the loss vanishes at the optimum, it has no size to be accurate to. The decision's then takes its place.
        self._resolution = 1e-14 * objective.entry_sizes()
        self._least_gap = 0.0

    @property
    def best(self) -> int:
        return int(self.values.argmin())

    @property
    def point(self) -> np.ndarray:
        return self.points[self.best]

    @property
    def value(self) -> float:
        return float(self.values.min(initial=np.inf))

    @property
    def is_empty(self) -> bool:
        return not np.isfinite(self.value)

    def best_sample(self) -> Sample:
        best = self.best
        value, spread = float(self.values[best]), self.spreads[best]
        if not spread > 1e-12 * abs(value):  # all scenarios have one loss
            spread = 0.01 * abs(value)
        return Sample(value, self.gradients[best], max(spread, self._least_gap / self.objective.tolerance))

    def gap_to_reach(self) -> float:
        """The objective's tolerance, of the spread or of the value if that is smaller; never below rounding."""
        at = self.best_sample()
        slopes = np.abs(at.gradient)
        wanted = self.objective.tolerance * min(at.spread, max(abs(at.value), 0.01 * at.spread))
        blur = 100 * slopes @ self._resolution
        if blur > 1e-2 * max(self.spreads[self.best], abs(at.value)):
            self._least_gap = max(self._least_gap, blur)
        rounding = max(1e-11 * abs(at.value), 1e-12 * (slopes @ np.abs(self.point)))
        return max(wanted, self._least_gap, rounding, _TINIEST)

    def _append(self, *columns: Any) -> None:
        for name, rows in zip(_COLUMNS, columns):
            setattr(self, name, np.concatenate([getattr(self, name), rows]))

    def adopt(self, origins: np.ndarray, heights: np.ndarray, gradients: np.ndarray) -> None:
        """Take over the cuts of another search. They bound the loss, but none is a candidate for the best point."""
        usable = np.isfinite(heights) & np.isfinite(gradients).all(1)
        origins, count = origins[usable], usable.sum()
        self._append(origins, origins, gradients[usable], heights[usable], np.full(count, np.inf), np.zeros(count))

    def keep_only_the_best(self) -> None:
        best = [self.best]
        for name in _COLUMNS:
            setattr(self, name, getattr(self, name)[best])

    def _add_face(self, outside: np.ndarray, inside: np.ndarray) -> None:
        region, normal = self.region, outside - inside
        limit = max(normal @ inside, (self.points @ normal).max(initial=-np.inf))
        self.region = replace(region, rows=np.vstack([region.rows, normal]), limits=np.append(region.limits, limit))

    def admit(self, point: np.ndarray) -> tuple[np.ndarray, bool]:
        """The point made feasible, and whether the projection moved it. Such a move is the normal of a face.

        A move that may be mere rounding is magnified and tried again, since the last steps of a search are that small.
        """
        project, point = self.region.projection, point.clip(self.region.lower, self.region.upper)
        if project is None:
            return point, False
        inside = project(point)
        if has_moved(point, inside):
            self._add_face(point, inside)
            return inside, True
        further = inside + _MAGNIFIED * (point - inside)
        if has_moved(further, inside) and has_moved(further, foot := project(further)):
            self._add_face(further, foot)
        return inside, False

    def nudged(self, point: np.ndarray) -> np.ndarray:
        """Moved inwards in its last digits.

        Exactly on a kink or a bound, autograd's answer may be NaN, or no subgradient at all: relu(x) − relu(−x) gets
        the slope 0 at 0.
        """
        if self.interior is None:
            return point
        most = self._resolution + 1e-13 * np.abs(point)
        return point + (_NUDGE * (self.interior - point)).clip(-most, most)

    def planes_at(self, point: np.ndarray) -> np.ndarray:
        return self.heights + np.einsum("ij,ij->i", point - self.origins, self.gradients)

    def _pooled(self, origin: np.ndarray, sample: Sample) -> float:
        """Raise the other points' values by this cut, and return its own value as theirs raise it.

        A convex loss stays above each plane. Another stays only above a cone, and a plane would hide its minimum.
        """
        moves = self.origins - origin
        if self.pools_planes and self.convex:
            at_others, here = sample.value + moves @ sample.gradient, self.planes_at(origin)
        else:
            falls = 2 * np.abs(moves) @ np.abs([sample.gradient, *self.gradients]).max(0)
            at_others, here = sample.value - falls, self.heights - falls
        self.values = np.maximum(self.values, at_others)
        return max(sample.value, here.max())

    def add(self, point: np.ndarray, thorough: bool = False) -> Sample:
        """Try a feasible point. Where the loss or its slope is undefined, no cut is kept and the value is infinite."""
        if self.calls <= 0 and not (thorough or self.is_empty):
            raise OutOfCalls
        self.calls -= 1
        origin = self.nudged(point)
        sample = self.objective.sample(origin, thorough)
        if not (np.isfinite(sample.value) and np.isfinite(sample.gradient).all()):
            return Sample(np.inf, np.zeros_like(point), 0.0)

        value = sample.value
        if not self.objective.exact and len(self.values):
            value = self._pooled(origin, sample)
        if thorough:
            is_same = (self.points == point).all(1)
            self.values = np.where(is_same, np.maximum(self.values, value), self.values)
        self._append([point], [origin], [sample.gradient], [sample.value], [value], [sample.spread])
        return Sample(value, sample.gradient, sample.spread)

    def clearances(self) -> np.ndarray:
        """How far below the best value each plane passes at the best point. Convexity keeps them at 0 or more."""
        rounding = 1e-14 * (np.abs(self.heights) + np.einsum("ij,ij->i", np.abs(self.origins), np.abs(self.gradients)))
        return self.value - self.planes_at(self.origins[self.best]) + rounding

    def is_closed(self, lower: float, gaps: float = 1.0) -> bool:
        """Whether the best value is within so many gaps of this bound, also after a thorough search at its point."""
        if not self.rechecks:
            return self.value - lower <= gaps * self.gap_to_reach()
        for _ in range(_RECHECKS):
            if self.value - lower > gaps * self.gap_to_reach() or (self.point == self._checked).all():
                break
            self._checked = self.point
            self.add(self._checked, thorough=True)
        return bool((self.point == self._checked).all()) and self.value - lower <= gaps * self.gap_to_reach()
