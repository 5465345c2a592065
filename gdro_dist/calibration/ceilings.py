"""A cost that a decision's realized cost stays under with a stated probability, by conformal prediction.

A context's score is (realized cost − expected loss) / (the loss's spread), both under the nominal model at its own
decision. The ceiling is the expected loss plus a quantile of past scores times the spread, so it is wide only where
the model is unsure.
"""

import collections
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from gdro_dist.core.errors import InputError, notice

_LEAST_SPREAD = 0.05  # of the typical one, since a model may be sure and wrong
_WINDOW, _WARM_UP = 120, 10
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

    @classmethod
    def of(cls, cost: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> "Scores":
        known = np.isfinite(cost + mean + spread)
        usual = np.median(spread[known]) if known.any() else 0.0
        least = _LEAST_SPREAD * usual or (float(np.abs(cost - mean)[known].mean()) if known.any() else 0.0) or 1.0
        return cls(((cost - mean) / np.maximum(spread, least))[known], float(least))

    def ceiling(self, mean: np.ndarray, spread: np.ndarray, level: float) -> np.ndarray:
        """Split conformal: it holds for new contexts that are exchangeable with those of validation."""
        rank = math.ceil((len(self.values) + 1) * level - 1e-9)
        if rank > len(self.values):
            needed = math.ceil(level / (1 - level) - 1e-9)
            notice(
                f"A ceiling at level {level:g} needs {needed} validation outcomes. "
                f"With only {len(self.values)}, it is infinite."
            )
            return np.full(len(mean), np.inf)
        return mean + np.sort(self.values)[rank - 1] * np.maximum(spread, self.least_spread)


class AdaptiveCeiling:
    """For contexts in time order: a quantile of the latest scores, plus a term that rises with each miss.

    That term falls a little with each hit, so the share of misses tends to 1 − level however the world drifts
    (quantile tracking, as in Angelopoulos, Candès and Tibshirani, 2023).
    """

    def __init__(self, level: float, delay: int = 0, past: Scores | None = None) -> None:
        self.level, self.delay, self.correction = level, delay, 0.0
        self.least_spread = past.least_spread if past else 0.0
        self.scores = collections.deque[float](past.values.tolist() if past else [], _WINDOW)
        self.unknown = collections.deque[tuple[float, float]]()

    def _threshold(self) -> float:
        if len(self.scores) < _WARM_UP:  # until then the model is taken at its word
            return max([float(ndtri(self.level)), *self.scores]) + self.correction
        return float(np.quantile(self.scores, self.level)) + self.correction

    def follow(self, cost: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The ceilings [B] of the next contexts. Each reads only costs that were known by then; NaN is unobserved."""
        ceilings = np.empty(len(cost))
        for row in range(len(cost)):
            self.least_spread = self.least_spread or _LEAST_SPREAD * float(np.nan_to_num(spread[row]))
            unit, threshold = max(spread[row], self.least_spread) or 1.0, self._threshold()
            ceilings[row] = mean[row] + threshold * unit
            self.unknown.append(((cost[row] - mean[row]) / unit, threshold))
            if len(self.unknown) > self.delay and np.isfinite((known := self.unknown.popleft())[0]):
                self.scores.append(known[0])
                width = np.subtract(*np.quantile(self.scores, [0.9, 0.1])) if len(self.scores) >= _WARM_UP else 0.0
                self.correction += _RATE * width * ((known[0] > known[1]) - (1 - self.level)) / (1 + self.delay)
        return ceilings
