"""Every point that a search has tried. For a convex function each gives a plane that lies below it."""

from dataclasses import replace
from typing import Any

import numpy as np

from gdro_dist.adversaries.base import Effort
from gdro_dist.problems.protocols import is_convex
from gdro_dist.problems.region import Region, has_moved
from gdro_dist.solver.cutting_plane.objective import Objective, Sample

_NUDGE = 1e-7
_COLUMNS = ("points", "origins", "gradients", "heights", "values", "spreads")  # each has a row per cut


class OutOfCalls(Exception):
    pass


class Cuts:
    def __init__(self, objective: Objective, region: Region, calls: int, convex: bool) -> None:
        self.objective, self.region, self.calls, self.convex = objective, region, calls, convex
        size = len(region.lower)
        self.points, self.origins, self.gradients = (np.zeros((0, size)) for _ in range(3))
        self.values, self.heights, self.spreads = (np.zeros(0) for _ in range(3))
        self.interior: np.ndarray | None = None
        self.left_the_set = False
        # Where the loss vanishes at the optimum, it has no size to be accurate to. The decision's then takes its place.
        self.resolution = 1e-14 * np.maximum(np.abs(objective.start), 1.0)
        self.least_gap = 0.0
        self.rechecks, self.bulges = not objective.exact, False
        self.checked = np.full(size, np.nan)  # the last point at which the adversary tried its hardest

    @property
    def best(self) -> int:
        return int(self.values.argmin())

    @property
    def point(self) -> np.ndarray:
        return self.points[self.best]

    @property
    def value(self) -> float:
        return float(self.values.min(initial=np.inf))

    def best_sample(self) -> Sample:
        spread, value = self.spreads[self.best], self.value
        spread = spread if spread > 1e-12 * abs(value) else 0.01 * abs(value)
        return Sample(value, self.gradients[self.best], max(spread, self.least_gap / self.objective.tolerance))

    def gap_to_reach(self) -> float:
        """The objective's tolerance, of the spread or of the value if that is smaller; never below rounding."""
        at, point = self.best_sample(), self.point
        slopes = np.abs(at.gradient)
        wanted = self.objective.tolerance * min(at.spread, max(abs(at.value), 0.01 * at.spread))
        if (blur := 100 * slopes @ self.resolution) > 1e-2 * max(self.spreads[self.best], abs(at.value)):
            self.least_gap = max(self.least_gap, blur)
        return max(wanted, self.least_gap, 1e-11 * abs(at.value), 1e-12 * (slopes @ np.abs(point)))

    def adopt(self, origins: np.ndarray, heights: np.ndarray, gradients: np.ndarray) -> None:
        """Take over the cuts of another search. They bound the loss, but none is a candidate for the best point."""
        usable = np.isfinite(heights) & np.isfinite(gradients).all(1)
        unscored = np.full(len(heights), np.inf), np.zeros(len(heights))
        self._append(*(rows[usable] for rows in (origins, origins, gradients, heights, *unscored)))

    def _append(self, *columns: Any) -> None:
        for name, rows in zip(_COLUMNS, columns):
            setattr(self, name, np.concatenate([getattr(self, name), rows]))

    @property
    def is_empty(self) -> bool:
        return not np.isfinite(self.value)

    def admit(self, point: np.ndarray) -> tuple[np.ndarray, bool]:
        """The point made feasible, and whether that moved it. A move teaches a face of the set."""
        region = self.region
        point = point.clip(region.lower, region.upper)
        inside = point if region.projection is None else region.projection(point)
        if not has_moved(point, inside):
            return inside, False
        normal = point - inside
        limit = max(normal @ inside, (self.points @ normal).max(initial=-np.inf))
        self.region = replace(region, rows=np.vstack([region.rows, normal]), limits=np.append(region.limits, limit))
        self.left_the_set = True
        return inside, True

    def nudged(self, point: np.ndarray) -> np.ndarray:
        most = self.resolution + 1e-13 * np.abs(point)
        return point if self.interior is None else point + (_NUDGE * (self.interior - point)).clip(-most, most)

    def planes_at(self, point: np.ndarray) -> np.ndarray:
        return self.heights + np.einsum("ij,ij->i", point - self.origins, self.gradients)

    def _pooled(self, origin: np.ndarray, sample: Sample) -> float:
        """A search may miss harm that it found at another decision. So this value and the others raise each other.

        A convex loss stays above each plane. Another stays only above a cone, and a plane would hide its minimum.
        """
        objective, moves = self.objective, self.origins - origin
        new_plane, others = sample.value + moves @ sample.gradient, self.planes_at(origin)
        rises = np.maximum(new_plane - self.values, others - sample.value)
        if rises.max() > objective.tolerance * sample.spread and not is_convex(objective.adversary.problem):
            self.bulges = self.bulges or objective.bulges(origin, self.origins[rises.argmax()])
        if self.bulges or not self.convex:
            falls = 2 * np.abs(moves) @ np.abs([sample.gradient, *self.gradients]).max(0)
            new_plane, others = sample.value - falls, self.heights - falls
        self.values = np.maximum(self.values, new_plane)
        return max(sample.value, others.max())

    def add(self, point: np.ndarray, thorough: bool = False) -> Sample:
        """Try a feasible point.

        It is nudged inwards first. Exactly on a kink or a bound, autograd's answer may be NaN, or no
        subgradient at all: relu(x) − relu(−x) gets slope 0 at 0.
        """
        if self.calls <= 0 and not (thorough or self.is_empty):
            raise OutOfCalls
        self.calls -= 1
        origin = self.nudged(point)
        sample = self.objective.sample(origin, Effort.THOROUGH if thorough else Effort.NORMAL)
        if not (np.isfinite(sample.value) and np.isfinite(sample.gradient).all()):
            return Sample(np.inf, np.zeros_like(point), 0.0)
        value = sample.value if self.objective.exact or not len(self.values) else self._pooled(origin, sample)
        if thorough:
            same = (self.points == point).all(1)
            self.values = np.where(same, np.maximum(self.values, value), self.values)
        self._append([point], [origin], [sample.gradient], [sample.value], [value], [sample.spread])
        return replace(sample, value=value)

    def clearances(self) -> np.ndarray:
        """How far below the best value each plane passes at the best point. Convexity keeps them at 0 or more."""
        moves = self.origins[self.best] - self.origins
        rounding = 1e-14 * (np.abs(self.heights) + np.einsum("ij,ij->i", np.abs(self.origins), np.abs(self.gradients)))
        return self.value - self.heights - np.einsum("ij,ij->i", moves, self.gradients) + rounding

    def keep_only_the_best(self) -> None:
        best = [self.best]
        for name in _COLUMNS:
            setattr(self, name, getattr(self, name)[best])
