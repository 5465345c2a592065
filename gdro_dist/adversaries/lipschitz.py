"""W1's worst case for a loss that is convex in outcomes which may go anywhere.

The dual then has a closed form (Mohajerin Esfahani and Kuhn, 2018, Theorem 6.3):

    F(w) = mean_i f(w, y_i) + ρ · max_y ‖∇_y f(w, y)‖_*.

The worst law sends a tiny part of one scenario very far along its steepest ray. Each answer compares the last such ray
with a few random ones, and is priced as a true law in the ball. It may miss the steepest, so the `WassersteinOracle`
checks the decision that it leads to.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Cut, Oracle
from gdro_dist.adversaries.leaps import Noise
from gdro_dist.adversaries.move_bounds import MoveBounds
from gdro_dist.adversaries.wasserstein import WassersteinOracle
from gdro_dist.core.tensors import per_row

_RANDOM_RAYS = 4


@dataclass
class LipschitzOracle(Oracle):
    radius: Tensor  # [B]
    bounds: MoveBounds  # of any one scenario, since all have the same
    length: Tensor  # [B], of the move
    scenario: Tensor  # [B, 1], from which the steepest ray so far starts
    way: Tensor  # [B, 1, 1, D], its direction
    rounds: int = 0

    @classmethod
    def suits(cls, oracle: WassersteinOracle) -> bool:
        return oracle.bounds.power == 1 and oracle.bounds.support.is_everything and not oracle.is_irregular

    @classmethod
    def like(cls, oracle: WassersteinOracle) -> Self:
        whole = oracle.bounds
        bounds = replace(whole, lowest=whole.lowest[:, :1], highest=whole.highest[:, :1])
        likeliest = oracle.weights.argmax(1, keepdim=True)
        law = oracle.problem, oracle.points, oracle.weights
        return cls(*law, oracle.radius, bounds, oracle.longest, likeliest, oracle.middle[:, :1])

    def _ends(self, scenarios: Tensor, moves: Tensor) -> Tensor:
        """The outcomes [B, R, 1, D] that these scenarios [B, R] are moved to."""
        origins = self.points.take_along_dim(scenarios[..., None], 1)
        return origins[:, :, None] + self.bounds.units.displacement(moves)

    def _aim(self, decision: Tensor) -> None:
        """Turn to the steepest of the slopes at the far ends of the rays."""
        count, samples, size = self.points.shape
        random = Noise(self.points, self.rounds).normal(1, _RANDOM_RAYS, 1, size).expand(count, -1, -1, -1)
        others = (_RANDOM_RAYS * self.rounds + torch.arange(_RANDOM_RAYS).to(self.scenario)) % samples
        scenarios = torch.cat([self.scenario, others.expand(count, -1)], 1).repeat(1, 2)
        moves = per_row(self.length, random) * torch.cat([self.way, random, -self.way, -random], 1)

        slopes = self.losses_and_slopes(decision, moves, lambda moves: self._ends(scenarios, moves))[1]
        ways = self.bounds.steepest(slopes)
        can_pay = self.weights.gather(1, scenarios) * self.length[:, None] >= self.radius[:, None]
        best = ((slopes * ways).sum((2, 3)) * can_pay).argmax(1, keepdim=True)
        self.scenario, self.way = scenarios.gather(1, best), ways.take_along_dim(best[..., None, None], 1)
        self.rounds += 1

    def respond(self, decision: Tensor) -> Cut:
        self._aim(decision)
        far = self._ends(self.scenario, per_row(self.length, self.way) * self.way)[:, 0]
        part = (self.radius / self.length)[:, None].minimum(self.weights.gather(1, self.scenario))
        nominal = torch.cat([self.weights, 0 * part], 1)
        worst = torch.cat([self.weights.scatter_add(1, self.scenario, -part), part], 1)
        cut = self.against(decision, torch.cat([self.points, far], 1), nominal, lambda losses: worst)
        return replace(cut, spread=0.1 * cut.spread)  # the least unit that the `WassersteinOracle` takes
