"""One context's worst case as a function of a flat vector: all that the search sees of a problem."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary, Effort
from gdro_dist.core.errors import InputError
from gdro_dist.core.vectorize import Vectorized
from gdro_dist.problems.region import Region

_PROBED_SCENARIOS, _PROBED_VALUES = 96, 4_000_000
_SUMS = 16  # with fewer, some of a long decision's slopes come out far too small by chance
_ALARM = 1e3  # the fall of the loss, over its size at the start, from which the search may be running away
_ENDLESS_FALL, _ENDLESS_WAY = 1e12, 1e15  # over the loss's size at the start, and the start's own


@dataclass(frozen=True)
class Sample:
    value: float
    gradient: np.ndarray
    spread: float  # how much the loss varies between scenarios here: a unit that ignores the loss's offset


class Unbounded(Exception):
    """The loss falls without limit along a feasible ray."""


class Objective:
    """tolerance: the gap to stop at, as a share of the spread."""

    def __init__(self, adversary: Adversary, start: Tensor, region: Region, tolerance: float) -> None:
        self.adversary, self.shape, self.region, self.tolerance = adversary, start.shape, region, tolerance
        self.exact, self.start = adversary.exact, start.flatten().numpy()
        possible = adversary.weights[0].nonzero()[:, 0]
        wanted = min(max(_PROBED_SCENARIOS, min(2 * start.numel(), 256)), 1 + _PROBED_VALUES // start.numel())
        self._few = adversary.points[:, possible[:: -(-len(possible) // wanted)]]
        self._many = Vectorized(lambda decision: adversary.losses(decision[None], self._few)[0], None)
        first = np.nan_to_num(self.responses(self.start[None]), posinf=0, neginf=0)
        self._height, self._size = float(first.mean()), float(np.abs(first).max()) or self.size_near(self.start)
        is_bounded = np.isfinite(region.upper - region.lower).all()
        self._alarm, self._checked = np.inf if is_bounded else _ALARM * self._size, self.start

    def decision(self, point: np.ndarray) -> Tensor:
        return torch.from_numpy(point.copy()).view(1, *self.shape)

    def _sample(self, point: np.ndarray, effort: Effort) -> Sample:
        harm = self.adversary.respond(self.decision(point), effort)
        value, gradient = float(harm.value), harm.gradient.numpy().ravel()
        return Sample(value, gradient, float(harm.spread)) if np.isfinite(value) else Sample(np.nan, 0 * point, 0.0)

    def sample(self, point: np.ndarray, effort: Effort = Effort.NORMAL) -> Sample:
        """At a feasible point. Raises Unbounded once a search that runs away is found to have no end."""
        sample = self._sample(point, effort)
        if (fall := self._height - sample.value) > self._alarm:
            self.check_bounded(point)
            self._alarm, self._checked = 30 * fall, point
        return sample

    def responses(self, points: np.ndarray) -> np.ndarray:
        """Nominal losses [n, m] of a few scenarios at points [n, K], to take the decision's units from."""
        region = self.region
        try:
            return self._responses(points if region.is_probed else points.clip(region.lower, region.upper))
        except Exception:  # the loss may be defined on the feasible set alone; any other fault is raised again
            return self._responses(np.array([region.feasible(point) for point in points]))

    def _responses(self, points: np.ndarray) -> np.ndarray:
        decisions = torch.from_numpy(np.array(points, order="C")).view(-1, *self.shape)
        with torch.no_grad():
            if len(points) == 1:
                return self.adversary.losses(decisions, self._few).numpy()
            parts = decisions.split(max(1, _PROBED_VALUES // self._few.numel()))
            return torch.cat([self._many(part) for part in parts]).numpy()

    def bulges(self, first: np.ndarray, last: np.ndarray) -> bool:
        """Whether some scenario's loss is seen not to be convex on the line through these points."""
        ends = map(self.region.feasible, (first + 3 * (first - last), last + 3 * (last - first)))
        losses = self.responses(np.linspace(*ends, 15))  # type: ignore[call-overload]
        return bool((np.diff(losses, 2, axis=0) < -1e-6 * np.abs(losses).max(0)).any())

    def typical_slopes(self, point: np.ndarray, sums: int = _SUMS) -> np.ndarray:
        """Each coordinate's root mean square slope [K] over the scenarios, estimated from sums with random signs."""
        adversary, rng = self.adversary, np.random.default_rng(0)
        with torch.enable_grad():
            decision = self.decision(point).requires_grad_()
            losses = adversary.losses(decision, adversary.points)
        mixes = (adversary.weights.sqrt() * torch.from_numpy(rng.standard_normal(losses.shape)) for _ in range(sums))
        squares = (torch.autograd.grad(losses, decision, mix, retain_graph=True)[0].square() for mix in mixes)
        return (functools.reduce(torch.add, squares) / sums).sqrt().nan_to_num(0.0, 0.0).numpy().ravel()

    def size_near(self, point: np.ndarray) -> float:
        """The loss's size a little way off, for a point at which it is 0 in every scenario."""
        move = (np.abs(point) + 1) * np.random.default_rng(0).uniform(0.5, 1, len(point))
        near = np.clip([point + move, point - move], self.region.lower, self.region.upper)
        losses = np.nan_to_num([self.responses(side[None]) for side in near], posinf=0, neginf=0)
        return float(np.abs(losses).max()) or 1.0

    def is_far_gone(self, point: np.ndarray, value: float) -> bool:
        """So far out and so low that double precision can no longer tell a minimum from an endless fall."""
        way = np.abs(point - self.start).max() / (1 + np.abs(self.start).max())
        return bool(self._height - value > 1e10 * self._size and way > 1e10)

    def check_bounded(self, point: np.ndarray) -> None:
        """Follow on in the direction in which the search has come, for as long as the fall does not slacken."""
        for way in (point - self.start, point - self._checked)[: 1 + (self._checked is not self.start)]:
            try:
                way = self.region.recession_cone().nearest(way)
            except InputError:  # rounding, in a cone that is a single point
                continue
            last, fall = self._sample(point, Effort.NORMAL).value, 0.0
            for power in range(60 * bool(way.any())):
                further = point + 10.0**power * way
                further = further if self.region.projection is None else self.region.projection(further)
                value = self._sample(further, Effort.NORMAL).value
                if not last - value > 0.9 * fall:
                    break
                last, fall = value, last - value
                is_far = np.abs(further - self.start).max() > _ENDLESS_WAY * (1 + np.abs(self.start).max())
                if power and is_far and (self._height - value > _ENDLESS_FALL * self._size or power == 59):
                    raise Unbounded
