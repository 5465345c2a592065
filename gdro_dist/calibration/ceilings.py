"""A cost that a decision's realized cost stays under with a stated probability, by conformal prediction.

A context's score is (realized cost − expected loss) / (the loss's spread), both under the nominal model at its own
decision. The ceiling is the expected loss plus a quantile of past scores times the spread, so it is wide only where
the model is unsure. A large radius shrinks that spread, so under a rule each range of radii has its own quantile.
"""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gdro_dist.calibration.clock import Clock
from gdro_dist.core.errors import InputError, notice

_LEAST_SPREAD = 0.05  # of the typical one, since a model may be sure and wrong
_LEAST_GROUP, _MOST_GROUPS = 15, 4
_WINDOW, _WINDOW_MISSES, _WARM_UP = 120, 4, 10  # scores: a window has at least so many, and so many above its quantile
_CREDIT = 3  # misses, that a run of hits may pay for in advance
_RATE = 0.15  # of the scores' spread, by which a miss raises the ceiling


def check_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"A ceiling's level must lie between 0 and 1, such as 0.9; got {level!r}.")
    return float(level)


@dataclass(frozen=True)
class Scores:
    """What validation showed: each context's score, in time order, and the spread below which none is counted."""

    values: np.ndarray
    least_spread: float
    radii: np.ndarray | None = None

    @classmethod
    def of(cls, cost: np.ndarray, mean: np.ndarray, spread: np.ndarray, radii: np.ndarray | None = None) -> "Scores":
        known = np.isfinite(cost + mean + spread)
        usual = np.median(spread[known]) if known.any() else 0.0
        least = _LEAST_SPREAD * usual or (float(np.abs(cost - mean)[known].mean()) if known.any() else 0.0) or 1.0
        values = ((cost - mean) / np.maximum(spread, least))[known]
        return cls(values, float(least), None if radii is None else radii[known])

    def groups(self, level: float) -> tuple[list[float], list[np.ndarray]]:
        """The radii that part the groups, and each group's scores. Each has enough for its own quantile."""
        radii, edges = np.zeros(len(self.values)) if self.radii is None else self.radii, [-np.inf]
        least = max(_LEAST_GROUP, 1.5 / (1 - level), len(radii) / _MOST_GROUPS / 2)
        distinct = np.unique(radii)
        for edge in (distinct[:-1] + distinct[1:]) / 2:
            if ((radii > edges[-1]) & (radii < edge)).sum() >= least <= (radii > edge).sum():
                edges.append(float(edge))
                least = max(least, (radii > edge).sum() / _MOST_GROUPS)
        members = np.searchsorted(edges[1:], radii)
        return edges[1:], [self.values[members == group] for group in range(len(edges))]

    def ceiling(self, mean: np.ndarray, spread: np.ndarray, level: float, radii: Any = 0.0) -> np.ndarray:
        """Split conformal: it holds in each group, for new contexts that are exchangeable with those of validation."""
        edges, groups = self.groups(level)
        ranks = [math.ceil((len(group) + 1) * level - 1e-9) for group in groups]
        if ranks[0] > len(groups[0]):
            needed = math.ceil(level / (1 - level) - 1e-9)
            notice(
                f"A ceiling at level {level:g} needs {needed} validation outcomes. "
                f"With only {len(self.values)}, it is infinite."
            )
            return np.full(len(mean), np.inf)
        thresholds = np.array([np.sort(group)[rank - 1] for group, rank in zip(groups, ranks)])
        return mean + thresholds[np.searchsorted(edges, radii)] * np.maximum(spread, self.least_spread)


class Promise(NamedTuple):
    mean: float
    unit: float
    threshold: float
    group: int

    @property
    def ceiling(self) -> float:
        return self.mean + self.threshold * self.unit


def _conformal_quantile(scores: list[float], level: float) -> float:
    """A new score that is exchangeable with these is at most this with probability `level`."""
    rank = math.ceil((len(scores) + 1) * level - 1e-9)
    return sorted(scores)[rank - 1] if rank <= len(scores) else math.inf


@dataclass
class AdaptiveCeiling:
    """For contexts in time order: the conformal quantile of the latest scores, plus a term that rises with each miss.

    The quantile holds from the first day in a steady world, and is infinite until there are enough scores. The term
    falls a little with each hit, so the share of misses tends to at most 1 − level however the world drifts (quantile
    tracking, as in Angelopoulos, Candès and Tibshirani, 2023). It never lowers the ceiling, which would void the first
    promise. `lag` decisions pass before a cost is known. No list is changed in place.
    """

    level: float
    lag: int = 0
    least_spread: float = 0.0
    edges: list[float] = field(default_factory=list)
    scores: list[list[float]] = field(default_factory=lambda: [[]])  # of each group
    corrections: list[float] = field(default_factory=lambda: [0.0])

    @classmethod
    def after(cls, past: Scores, level: float, lag: int) -> "AdaptiveCeiling":
        edges, groups = past.groups(level)
        latest = [scores[-cls(level).window :].tolist() for scores in groups]
        return cls(level, lag, past.least_spread, edges, latest, [0.0] * len(groups))

    @property
    def window(self) -> int:
        return max(_WINDOW, round(_WINDOW_MISSES / (1 - self.level)))

    def thresholds(self) -> list[float]:
        """Of each group."""
        pairs = zip(self.scores, self.corrections)
        return [_conformal_quantile(scores, self.level) + max(correction, 0.0) for scores, correction in pairs]

    def promise(self, mean: float, spread: float, radius: float) -> Promise:
        group = int(np.searchsorted(self.edges, radius))
        return Promise(float(mean), float(max(spread, self.least_spread)) or 1.0, self.thresholds()[group], group)

    def learn(self, promise: Promise, cost: float) -> None:
        if not np.isfinite(score := float(cost - promise.mean) / promise.unit):
            return
        group, self.least_spread = promise.group, self.least_spread or _LEAST_SPREAD * promise.unit
        self.scores, self.corrections = list(self.scores), list(self.corrections)
        scores = self.scores[group] = [*self.scores[group][1 - self.window :], score]
        if len(scores) >= _WARM_UP and math.isfinite(promise.threshold):
            ordered = sorted(scores)
            step = _RATE * (ordered[-1 - len(scores) // 10] - ordered[len(scores) // 10]) / (1 + self.lag)
            miss = (score > promise.threshold) - (1 - self.level)
            self.corrections[group] = max(self.corrections[group] + step * miss, -_CREDIT * step)

    def replay(
        self, cost: np.ndarray, mean: np.ndarray, spread: np.ndarray, radii: np.ndarray, clock: Clock
    ) -> np.ndarray:
        """The ceilings [B]. Each reads only costs that were known by then; NaN is unobserved."""
        promises = clock.replay(
            lambda row: self.promise(mean[row], spread[row], radii[row]),
            lambda row, promise: self.learn(promise, cost[row]),
        )
        return np.array([promise.ceiling for promise in promises])
