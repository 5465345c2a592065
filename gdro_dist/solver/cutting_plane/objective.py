"""One context's worst case as a function of a flat vector: all that the search sees of a problem."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.core.errors import InputError
from gdro_dist.core.precision import Matching, wide
from gdro_dist.core.vectorize import Vectorized
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import declared_region, is_convex
from gdro_dist.problems.region import Region

_PROBED_SCENARIOS, _PROBED_VALUES = 96, 4_000_000
_SUMS = 16  # with fewer, some of a long decision's slopes come out far too small by chance
_ALARM = 1e3  # the fall of the loss, over its size at the start, from which the search may be running away
_ENDLESS_FALL, _ENDLESS_WAY = 1e12, 1e15  # over the loss's size at the start, and the start's own
_FAR = 1e9  # times the size of the start, the set's limits or the outcomes
_WIDE = 1e3  # times the length over which an entry changes the loss by its size
_DECADES = 60


@dataclass(frozen=True)
class Sample:
    value: float
    gradient: np.ndarray
    spread: float  # how much the loss varies between scenarios here: a unit that ignores the loss's offset


class Unbounded(Exception):
    """The loss falls without limit along a feasible ray."""


class Objective:
    """tolerance: the gap to stop at, as a share of the spread."""

    def __init__(self, oracle: Oracle, start: Tensor, region: Region, tolerance: float) -> None:
        self.oracle, self.shape, self.region, self.tolerance = oracle, start.shape, region, tolerance
        self.exact, self.start = oracle.exact, start.flatten().numpy()
        self.is_declared_convex = is_convex(oracle.problem)

        possible = oracle.weights[0].nonzero()[:, 0]
        wanted = min(max(_PROBED_SCENARIOS, min(2 * start.numel(), 256)), 1 + _PROBED_VALUES // start.numel())
        self._few = oracle.points[:, possible[:: -(-len(possible) // wanted)]]
        self._many = Vectorized(lambda decision: oracle.losses(decision[None], self._few)[0], None)
        first = np.nan_to_num(self.responses(self.start[None]), posinf=0, neginf=0)
        self._height, self._size = float(first.mean()), float(np.abs(first).max()) or self.size_near(self.start)
        is_bounded = np.isfinite(region.upper - region.lower).all()
        self._alarm, self._checked = np.inf if is_bounded else _ALARM * self._size, self.start

    def decision(self, point: np.ndarray) -> Tensor:
        return torch.from_numpy(point.copy()).view(1, *self.shape)

    def _sample(self, point: np.ndarray, thorough: bool = False) -> Sample:
        cut = (self.oracle.search if thorough else self.oracle.respond)(self.decision(point))
        if not np.isfinite(value := float(cut.value)):
            return Sample(np.nan, 0 * point, 0.0)
        return Sample(value, cut.gradient.numpy().ravel(), float(cut.spread))

    def sample(self, point: np.ndarray, thorough: bool = False) -> Sample:
        """At a feasible point. Raises Unbounded once a search that runs away is found to have no end."""
        sample = self._sample(point, thorough)
        if (fall := self._height - sample.value) > self._alarm:
            self.check_bounded(point)
            self._alarm, self._checked = 30 * fall, point
        return sample

    def responses(self, points: np.ndarray) -> np.ndarray:
        """Nominal losses [n, m] of a few scenarios at points [n, K], to take the decision's units from."""
        region = self.region
        try:
            return self._responses(points.clip(region.lower, region.upper))
        except Exception:  # the loss may be defined on the feasible set alone; any other fault is raised again
            return self._responses(np.array([region.feasible(point) for point in points]))

    def _responses(self, points: np.ndarray) -> np.ndarray:
        decisions = torch.from_numpy(np.array(points, order="C")).view(-1, *self.shape)
        with torch.no_grad():
            if len(points) == 1:
                return self.oracle.losses(decisions, self._few).numpy()
            parts = decisions.split(max(1, _PROBED_VALUES // self._few.numel()))
            return torch.cat([self._many(part) for part in parts]).numpy()

    def typical_slopes(self, point: np.ndarray) -> np.ndarray:
        return self.oracle.typical_slopes(self.decision(point), _SUMS).numpy().ravel()

    def entry_sizes(self) -> np.ndarray:
        """[K], at the start. An entry of 0 counts as 1, unless far less already changes the loss by its whole size."""
        slopes = self.oracle.typical_slopes(self.decision(self.start), sums=1).numpy().ravel()
        return np.maximum(np.abs(self.start), np.fmin(_WIDE * self._size / slopes, 1.0))

    def size_near(self, point: np.ndarray) -> float:
        """The loss's size a little way off, for a point at which it is 0 in every scenario."""
        move = (np.abs(point) + 1) * np.random.default_rng(0).uniform(0.5, 1, len(point))
        near = np.clip([point + move, point - move], self.region.lower, self.region.upper)
        losses = np.nan_to_num([self.responses(side[None]) for side in near], posinf=0, neginf=0)
        return float(np.abs(losses).max()) or 1.0

    def is_far_gone(self, point: np.ndarray, value: float) -> bool:
        """Downhill, and so far out that double precision can no longer tell a minimum from an endless fall.

        Along a curved valley no ray shows such a fall, and it may be as slow as a logarithm's.
        """
        region = self.region
        given = np.concatenate([self.start, region.lower, region.upper, region.limits, region.totals])
        usual = 1 + max(np.abs(given[np.isfinite(given)]).max(), float(self._few.abs().max()))
        return bool(np.abs(point - self.start).max() > _FAR * usual and self._height - value > self._size)

    def _falls_for_ever(self, point: np.ndarray, way: np.ndarray) -> bool:
        """Follow this ray in tenfold steps, for as long as the fall does not slacken."""
        last, fall = self._sample(point).value, 0.0
        for power in range(_DECADES):
            further = point + 10.0**power * way
            if self.region.projection is not None:
                further = self.region.projection(further)
            value = self._sample(further).value
            if not last - value > 0.9 * fall:
                return False
            last, fall = value, last - value
            is_far = np.abs(further - self.start).max() > _ENDLESS_WAY * (1 + np.abs(self.start).max())
            is_low = self._height - value > _ENDLESS_FALL * self._size or power == _DECADES - 1
            if power and is_far and is_low:
                return True
        return False

    def check_bounded(self, point: np.ndarray) -> None:
        """Raise Unbounded if the loss falls for ever the way that the search has come, overall or of late."""
        origins = [self.start] if self._checked is self.start else [self.start, self._checked]
        for origin in origins:
            try:
                way = self.region.recession_cone().nearest(point - origin)
            except InputError:  # rounding, in a cone that is a single point
                continue
            if way.any() and self._falls_for_ever(point, way):
                raise Unbounded


def region_of(problem: DecisionProblem, start: Tensor) -> Region:
    """For a problem of one context on the host: its feasible set as declared, or else its bare projection."""
    if (declared := declared_region(problem, start)) is not None:
        return declared
    project = Matching(lambda decision: problem.project(decision[None])[0], lead=0)

    def projection(point: np.ndarray) -> np.ndarray:
        return wide(project(torch.from_numpy(point.copy()).view(start.shape)).detach()).flatten().numpy().copy()

    free = np.full(start.numel(), np.inf)
    return replace(Region.box(-free, free), projection=projection, has_formula=False)
