"""Filtered historical simulation: past days' returns, rescaled to the volatility that is expected now."""

from typing import Any

import numpy as np
from pydantic import PositiveFloat
from scipy.signal import lfilter

from gdro_dist.kinds.base import GeneratorKind, Share


class FilteredHistory(GeneratorKind):
    """half_life: of each asset's variance, in days. persistence: the share of today's variance that lasts; the rest
    is the window's.
    """

    kind: str = "filtered_history"
    half_life: PositiveFloat = 30.0
    persistence: Share = 0.5
    partners = {"data": "prices"}

    def build(self, seed: int) -> Any:
        return self.sample

    def sample(self, window: Any, count: int) -> np.ndarray:
        """Each day of the window [W, D] is used once before any is used again."""
        returns, keep = np.asarray(window, dtype=float), 0.5 ** (1 / self.half_life)
        usual = np.square(returns).mean(0) + 1e-12
        recent = lfilter([1 - keep], [1, -keep], np.square(returns), axis=0, zi=keep * usual[None])[0]
        expected = self.persistence * np.vstack([usual, recent]) + (1 - self.persistence) * usual + 1e-12
        days = np.resize(np.random.permutation(len(returns)), count)
        return (returns * np.sqrt(expected[-1] / expected[:-1]))[days]
