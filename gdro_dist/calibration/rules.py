"""Rules that turn a context's risk score into its radius and budget. Both rise with the risk."""

from typing import Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt, model_validator

from gdro_dist.core.schema import Section


def riskiness(scores: np.ndarray, anchors: tuple[float, float]) -> np.ndarray:
    """0 at or below the first anchor, 1 at or above the second, and linear between."""
    width = anchors[1] - anchors[0]
    return np.clip((scores - anchors[0]) / width, 0, 1) if width > 0 else (scores > anchors[0]).astype(float)


class _Rising(Section):
    low: float
    high: float

    @model_validator(mode="after")
    def _monotone(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low must not exceed high, got {self.low} and {self.high}.")
        return self

    def at(self, risk: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * risk


class Rule(_Rising):
    """The paper's clipped-linear radius. Without anchors of its own it takes the config's `risk` anchors."""

    low: NonNegativeFloat
    high: NonNegativeFloat
    anchors: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.anchors and self.anchors[0] > self.anchors[1]:
            raise ValueError(f"anchors must be [low, high], got {list(self.anchors)}.")
        return self


class Budget(_Rising):
    low: PositiveInt
    high: PositiveInt
