"""Rules that turn a context's risk score into its radius and budget. Both rise with the risk."""

from typing import Any, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt, model_validator

from gdro_dist.core import imports
from gdro_dist.core.errors import InputError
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

    low: NonNegativeFloat  # the radius up to the first anchor
    high: NonNegativeFloat  # the radius from the second
    anchors: tuple[float, float] | None = None  # this rule's own anchors

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.anchors and self.anchors[0] > self.anchors[1]:
            raise ValueError(f"anchors must be [low, high], got {list(self.anchors)}.")
        return self

    def radii(self, scores: np.ndarray, anchors: tuple[float, float] | None = None) -> np.ndarray:
        return self.at(riskiness(scores, self.anchors or anchors or (0, 1)))


class OwnRule(Section):
    """A user's function(risk [N], **parameters) -> radii [N], with a range to search for each parameter."""

    function: Any  # the function, or in a config its import path
    ranges: dict[str, tuple[float, float]] = {}  # the range to search for each parameter
    parameters: dict[str, float] = {}  # their values; by default the middle of each range
    largest: NonNegativeFloat | None = None  # the largest radius that calibration tried

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not (callable(self.function) or isinstance(self.function, str)):
            raise ValueError("function must be a function, or its import path.")
        for name in [name for name, (low, high) in self.ranges.items() if not low < high]:
            raise ValueError(f"the range of {name} is empty. Write it as [low, high].")
        return self

    def radii(self, scores: np.ndarray, _: Any = None) -> np.ndarray:
        values = {name: (low + high) / 2 for name, (low, high) in self.ranges.items()} | self.parameters
        function = imports.resolve(self.function) if isinstance(self.function, str) else self.function
        radii = np.asarray(function(scores.copy(), **values), float)
        if radii.shape not in ((), scores.shape) or np.isnan(radii).any():
            raise InputError("A radius rule must give one number for each risk score. Check its function.")
        return np.broadcast_to(radii, scores.shape).clip(0, self.largest)


AnyRule = Rule | OwnRule


class Budget(_Rising):
    low: PositiveInt
    high: PositiveInt
