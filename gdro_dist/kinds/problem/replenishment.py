"""Orders with a lead time, for a model that gives paths of demand."""

from typing import Any

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat

from gdro_dist.kinds.base import ProblemKind
from gdro_dist.kinds.problem.newsvendor import PerProduct
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.replenishment import Replenishment


class ReplenishmentProblem(ProblemKind):
    kind: str = "replenishment"
    underage: PerProduct
    overage: PerProduct
    lead_time: NonNegativeInt = 0
    on_hand: NonNegativeFloat | list[NonNegativeFloat] = 0.0
    due: list[NonNegativeFloat] | list[list[NonNegativeFloat]] | None = None
    capacity: PositiveFloat | None = None
    sizes: PerProduct = 1.0
    problem_type = Replenishment

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        return Replenishment(**self.model_dump(exclude={"kind"}))
