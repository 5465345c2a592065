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
    underage: PerProduct | None = None  # the cost of a unit short; synthetic data has its own
    overage: PerProduct | None = None  # the cost of a unit left over
    capacity: PositiveFloat | None = None  # a limit on the sum of sizes times orders
    sizes: PerProduct = 1.0  # each product's size
    problem_type = Newsvendor

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        costs = [getattr(self, name) or defaults.get(name) for name in ("underage", "overage")]
        if any(cost is None for cost in costs):
            raise InputError("The newsvendor needs problem.underage and problem.overage. Set both.")
        return Newsvendor(costs[0], costs[1], capacity=self.capacity, sizes=self.sizes)


class ReplenishmentProblem(ProblemKind):
    kind: str = "replenishment"
    underage: PerProduct  # the cost of a unit short
    overage: PerProduct  # the cost of a unit left over
    lead_time: NonNegativeInt = 0  # the periods before a delivery
    on_hand: NonNegativeFloat | list[NonNegativeFloat] = 0.0  # the stock
    due: list[NonNegativeFloat] | list[list[NonNegativeFloat]] | None = None  # what arrives in each coming period
    capacity: PositiveFloat | None = None  # as for the newsvendor
    sizes: PerProduct = 1.0  # each product's size
    problem_type = Replenishment

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        return Replenishment(**self.model_dump(exclude={"kind"}))
