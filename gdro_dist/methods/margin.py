"""The baseline that a practitioner tries first."""

from dataclasses import dataclass
from typing import Any, ClassVar

from gdro_dist.methods.base import Batch, RobustMethod, nominal_solution
from gdro_dist.methods.solution import Solution
from gdro_dist.problems.base import DecisionProblem


@dataclass(frozen=True)
class Margin(RobustMethod):
    """The nominal decision with a safety margin of size `radius`.

    For the newsvendor that is standard deviations added to the order, and for navigation metres added
    to the safety radius. There is no adversary: the worst case reported is the nominal one.
    """

    has_adversary: ClassVar[bool] = False

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        return problem.largest_margin((error / max(variance, 1e-6 * error, 1e-300)) ** 0.5)

    def _solve(self, batch: Batch, memory: dict[str, Any]) -> Solution:
        if batch.fixed is not None:
            return nominal_solution(batch)
        return nominal_solution(batch, batch.problem.with_margin(batch.draws.scenarios, batch.radius, batch.nominal))
