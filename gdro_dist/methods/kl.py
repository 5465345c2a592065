"""KL-DRO: reweight the nominal scenarios."""

from dataclasses import dataclass
from typing import Any

from gdro_dist.methods.base import Batch, RobustMethod, exactly, make_solution
from gdro_dist.methods.solution import Solution
from gdro_dist.methods.tilt import solve_tilted
from gdro_dist.problems.base import DecisionProblem


@dataclass(frozen=True)
class KL(RobustMethod):
    """min_w max_p Σ p_i f(w, y_i) subject to KL(p ‖ uniform) ≤ radius, in nats.

    The scenarios stay where they are; the worst case is in `Solution.weights`.
    """

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        return 3.0

    def _solve(self, batch: Batch, memory: dict[str, Any]) -> Solution:
        scenarios = batch.draws.scenarios
        decision, weights, divergence = solve_tilted(batch, scenarios[:, None], batch.radius)
        return make_solution(batch, decision, scenarios, divergence, exactly(divergence), weights=weights[:, 0])
