"""Rules that turn a context's risk score into its radius and budget. Both rise with the risk."""

from typing import Any, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt, model_validator

from gdro_dist.core import imports
from gdro_dist.core.errors import InputError
from gdro_dist.core.schema import Section

_CHECKED = 16
_TRIED_SCORES = np.geomspace(0.1, 100, 20)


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

    def check_early(self) -> None:
        """On made-up scores, which it need not be defined for."""
        with np.errstate(all="ignore"):
            try:
                self.radii(_TRIED_SCORES)
            except InputError:
                return
            self.check(_TRIED_SCORES)

    def check(self, scores: np.ndarray) -> None:
        """Refuse a rule that reads other contexts' scores. It is calibrated on many, and then called with one."""
        tops = {name: high for name, (_, high) in self.ranges.items()}
        some = np.argsort(scores)[np.linspace(0, len(scores) - 1, _CHECKED).astype(int)]
        for parameters in (self.parameters, tops | self.parameters):
            rule = self.model_copy(update={"parameters": parameters, "largest": None})
            together = rule.radii(scores)[some]
            try:
                with np.errstate(all="ignore"):
                    is_same = np.allclose([rule.radii(scores[[row]])[0] for row in some], together, rtol=1e-6, atol=0)
            except InputError:
                is_same = False
            if not is_same:
                raise InputError(
                    "The radius rule gives a context another radius alone than among others, so it reads their risks. "
                    "Write it for each risk by itself, with parameters in place of a minimum, a mean or a rank."
                )


AnyRule = Rule | OwnRule


class Budget(_Rising):
    low: PositiveInt
    high: PositiveInt
