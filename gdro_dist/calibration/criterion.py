"""What a calibration searches, and what it judges by."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt

from gdro_dist.core.schema import Section


class Criterion(Section):
    trials: Annotated[int, Field(ge=2)] = 50
    objective: Literal["mean", "cvar", "coverage"] = "mean"
    confidence: Annotated[float, Field(ge=0.5, lt=1)] | None = None  # for coverage; 0.9 unless set
    cvar_level: Annotated[float, Field(gt=0, lt=1)] = 0.9
    adaptive: bool = True
    budgets: tuple[PositiveInt, PositiveInt] | None = None
    path_points: Annotated[int, Field(ge=2)] = 7
    caution: NonNegativeFloat = 1.0
