"""The kinds of inventory problem."""

from typing import Any

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat

from gdro_dist.apps.inventory.newsvendor import Newsvendor
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.core.errors import InputError
from gdro_dist.kinds.base import ProblemKind
from gdro_dist.problems.base import DecisionProblem

PerProduct = PositiveFloat | list[PositiveFloat]


class NewsvendorProblem(ProblemKind):
    kind: str = "newsvendor"
    underage: PerProduct | None = None
    overage: PerProduct | None = None
    capacity: PositiveFloat | None = None
    sizes: PerProduct = 1.0
    problem_type = Newsvendor

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        costs = [getattr(self, name) or defaults.get(name) for name in ("underage", "overage")]
        if any(cost is None for cost in costs):
            raise InputError("The newsvendor needs problem.underage and problem.overage. Set both.")
        return Newsvendor(costs[0], costs[1], capacity=self.capacity, sizes=self.sizes)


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
