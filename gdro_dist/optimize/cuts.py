"""Every point that a search has tried. For a convex function each gives a plane that lies below it."""

from dataclasses import replace

import numpy as np

from gdro_dist.optimize.objective import Objective, Sample
from gdro_dist.problems.region import Region, has_moved

_NUDGE = 1e-7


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
        return Sample(self.value, self.gradients[self.best], self.spreads[self.best])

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

    def add(self, point: np.ndarray, bar: float = np.inf, thorough: bool = False) -> Sample:
        """Try a feasible point.

        It is nudged inwards first. Exactly on a kink or a bound, autograd's answer may be NaN, or no
        subgradient at all: relu(x) − relu(−x) gets slope 0 at 0.
        """
        if len(self.values) and not thorough and (self.calls <= 0 or self.objective.is_spent):
            raise OutOfCalls
        self.calls -= 1
        origin = point if self.interior is None else point + _NUDGE * (self.interior - point)
        found = self.objective.recheck(origin) if thorough else self.objective.sample(origin, bar)
        if not (np.isfinite(found.value) and np.isfinite(found.gradient).all()):
            return Sample(np.inf, np.zeros_like(point), 0.0)
        value = found.value
        if self.convex and not self.objective.exact:  # one adversary's harm counts at every decision
            self.values = np.maximum(self.values, value + (self.origins - origin) @ found.gradient)
            known = self.heights + np.einsum("ij,ij->i", origin - self.origins, self.gradients)
            value = max(value, known.max(initial=-np.inf))
        if thorough:
            same = (self.points == point).all(1)
            self.values = np.where(same, np.maximum(self.values, value), self.values)
        for name, new in (("points", point), ("origins", origin), ("gradients", found.gradient)):
            setattr(self, name, np.concatenate([getattr(self, name), new[None]]))
        for name, number in (("values", value), ("heights", found.value), ("spreads", found.spread)):
            setattr(self, name, np.append(getattr(self, name), number))
        return replace(found, value=value)

    def clearances(self) -> np.ndarray:
        """How far below the best value each plane passes at the best point. Convexity keeps them at 0 or more."""
        moves = self.origins[self.best] - self.origins
        rounding = 1e-14 * (np.abs(self.heights) + np.einsum("ij,ij->i", np.abs(self.origins), np.abs(self.gradients)))
        return self.value - self.heights - np.einsum("ij,ij->i", moves, self.gradients) + rounding

    def keep_only_the_best(self) -> None:
        best = [self.best]
        for name in ("points", "origins", "gradients", "values", "heights", "spreads"):
            setattr(self, name, getattr(self, name)[best])
