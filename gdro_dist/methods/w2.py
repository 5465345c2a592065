"""Wasserstein DRO over free support points."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.methods.game import GameMethod
from gdro_dist.solver.adversary import Adversary
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.certificates import value_bounds
from gdro_dist.solver.constraints import PairedBall
from gdro_dist.solver.families import FreePoints
from gdro_dist.solver.solution import Solution
from gdro_dist.transport.assignment import paired_cost


@dataclass(frozen=True)
class W2(GameMethod):
    """min_w max_y mean_i f(w, y_i) subject to mean_i ‖y_i − nominal_i‖² ≤ radius.

    Exact where the problem has a dual (the newsvendor); otherwise by the primal-dual loop.
    """

    _: KW_ONLY
    tolerance: float = 0.005
    kind: ClassVar[str] = "w2"

    def solve(self, batch: Batch) -> Solution:
        nominal = batch.draws.scenarios
        exact = None if self.schedule else batch.problem.wasserstein(nominal, batch.radius, batch.fixed)
        if exact is not None:
            scenarios = _inside(exact.scenarios, nominal, batch.radius)
            cost = paired_cost(scenarios, nominal)
            checks = value_bounds(batch, exact.decision, scenarios, None, batch.radius, exact.value)
            return batch.solution(exact.decision, scenarios, cost, checks | {"divergence_upper": cost})
        adversary = Adversary.build(FreePoints(), batch.draws, batch.problem)
        ball = PairedBall(batch.radius * (1 - 2e-5), nominal, torch.zeros_like(batch.radius))
        found = self.attack(batch, adversary, ball)
        return found.solution(
            batch, value_bounds(batch, found.decision, found.scenarios, found.runner_up, batch.radius)
        )


def _inside(scenarios: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
    """Scenarios on the ball's edge, drawn in until rounding no longer leaves them outside."""
    shrink = torch.full_like(radius, 1e-5)
    for _ in range(6):
        pulled = torch.lerp(scenarios, nominal, shrink[:, None, None].clamp(max=1))
        outside = paired_cost(pulled, nominal) > radius
        if not outside.any():
            break
        shrink = torch.where(outside, shrink * 10, shrink)
    return pulled
