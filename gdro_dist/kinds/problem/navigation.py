"""A robot crossing among pedestrians."""

from typing import Any

from torch import Tensor

from gdro_dist.kinds.base import ProblemKind
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.navigation import Navigation, NavigationSettings


def collision_probability(problem: DecisionProblem, contexts: Tensor, scenarios: Tensor, decision: Tensor) -> Tensor:
    return problem.evaluate(decision, scenarios)["collisions"].mean(1)


class NavigationProblem(NavigationSettings, ProblemKind):
    kind: str = "navigation"
    partners = {"data": "navigation"}
    problem_type = Navigation
    risk_scores = {"collision_probability": collision_probability}

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        return Navigation(**self.model_dump(exclude={"kind"}))
