"""What a calibration searches, and what it judges by."""

from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator

from gdro_dist.core.schema import Section


class Range(Section):
    low: float  # the least value
    high: float  # the greatest
    log: bool = False  # search on a logarithmic scale
    integer: bool = False  # whole numbers only

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.low < self.high or (self.log and self.low <= 0):
            raise ValueError(f"the range from {self.low:g} to {self.high:g} is empty, or is logarithmic and reaches 0.")
        return self

    @property
    def ends(self) -> list[Any]:
        return [int(end) if self.integer else end for end in (self.low, self.high)]


class Criterion(Section):
    trials: Annotated[int, Field(ge=2)] = 50  # the number of trials for each method
    objective: str | tuple[str, str] = "mean"  # mean, cvar, coverage, a metric or an import path; or two
    confidence: Annotated[float, Field(ge=0.5, lt=1)] | None = None  # the confidence of coverage; 0.9 unless set
    cvar_level: Annotated[float, Field(gt=0, lt=1)] = 0.9  # the level of the objective cvar
    adaptive: bool = True  # try rules as well as fixed radii
    budgets: tuple[PositiveInt, PositiveInt] | None = None  # a range of ascent steps to search
    path_points: Annotated[int, Field(ge=2)] = 7  # the number of radii on the ladder
    caution: NonNegativeFloat = 1.0  # scales the margin against noise

    @property
    def objectives(self) -> tuple[str, ...]:
        return (self.objective,) if isinstance(self.objective, str) else self.objective

    @property
    def judged_by(self) -> str:
        """Of two objectives, the first makes the choice."""
        return self.objectives[0]


OF_THE_COST = ("mean", "cvar", "coverage")  # the other objectives are the mean of a metric, or of a user's function
