"""A mean-CVaR portfolio, rebalanced as it walks forward."""

from typing import Any

from gdro_dist.kinds.base import ProblemKind
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.portfolio import Portfolio, PortfolioSettings


class PortfolioProblem(PortfolioSettings, ProblemKind):
    kind: str = "portfolio"
    partners = {"data": "prices"}
    problem_type = Portfolio

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        return Portfolio(defaults["holding"], **self.model_dump(exclude={"kind"}))
