"""KL-DRO: reweight the nominal scenarios."""

from dataclasses import dataclass
from typing import ClassVar

from gdro_dist.methods.base import RobustMethod
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.batch import Batch, exactly
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.tilt import solve_tilted


@dataclass(frozen=True)
class KL(RobustMethod):
    """min_w max_p Σ p_i f(w, y_i) subject to KL(p ‖ uniform) ≤ radius, in nats.

    The scenarios stay where they are; the worst case is in `Solution.weights`.
    """

    kind: ClassVar[str] = "kl"

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        return 3.0

    def solve(self, batch: Batch) -> Solution:
        scenarios = batch.draws.scenarios
        decision, weights, divergence = solve_tilted(batch, scenarios[:, None], batch.radius)
        return batch.solution(decision, scenarios, divergence, exactly(divergence), weights=weights[:, 0])
