"""What a calibration searches, and what it judges by."""

from typing import Annotated, Self

from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator

from gdro_dist.core.schema import Section


class Range(Section):
    low: float
    high: float
    log: bool = False
    integer: bool = False

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.low < self.high or (self.log and self.low <= 0):
            raise ValueError(f"the range from {self.low:g} to {self.high:g} is empty, or is logarithmic and reaches 0.")
        return self


class Criterion(Section):
    trials: Annotated[int, Field(ge=2)] = 50
    objective: str | tuple[str, str] = "mean"
    confidence: Annotated[float, Field(ge=0.5, lt=1)] | None = None  # for coverage; 0.9 unless set
    cvar_level: Annotated[float, Field(gt=0, lt=1)] = 0.9
    adaptive: bool = True
    budgets: tuple[PositiveInt, PositiveInt] | None = None
    path_points: Annotated[int, Field(ge=2)] = 7
    caution: NonNegativeFloat = 1.0

    @property
    def objectives(self) -> tuple[str, ...]:
        return (self.objective,) if isinstance(self.objective, str) else self.objective

    @property
    def judged_by(self) -> str:
        """Of two objectives, the first makes the choice."""
        return self.objectives[0]


OF_THE_COST = ("mean", "cvar", "coverage")  # the other objectives are the mean of a metric, or of a user's function
