"""The adversaries that the decision steps against.

Ascent is local, so a few earlier ones are remembered. The first and its mirror image, on opposite sides of the
ball, are always kept. Some of the clouds are extrapolated and no generator produced them, so they guide the
decision and enter no bound.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import TransportBall
from gdro_dist.adversaries.base import probabilities, stacked_losses
from gdro_dist.adversaries.boundary import onto_edge
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.ascent import Ascent
from gdro_dist.tensors import PerContext, per_row

_SLOTS, _KEPT = 5, 2
_SHORTEST = 0.8  # a cloud that uses less of the ball is stretched only as far as one that uses this much
_RIDGE = 0.1  # the share of the gain within which the mirror image is as harmful as the worst


@dataclass
class Memory(PerContext):
    problem: DecisionProblem
    thetas: Tensor  # [B, _SLOTS, P]
    clouds: Tensor  # [B, _SLOTS, M, D]
    weights: Tensor  # [B, M]
    on_ridge: Tensor  # [B], the mirror image has been about as harmful as the worst adversary

    @classmethod
    def begin(cls, problem: DecisionProblem, adversary: BoundFamily) -> "Memory":
        anchor, nominal = adversary.anchor, adversary.draws.scenarios
        weights = probabilities(nominal, adversary.draws.weights)
        never = torch.zeros_like(anchor[:, 0], dtype=torch.bool)
        return cls(
            problem, anchor[:, None].repeat(1, _SLOTS, 1), nominal[:, None].repeat(1, _SLOTS, 1, 1), weights, never
        )

    def losses(self, decision: Tensor) -> Tensor:
        """[B, _SLOTS]."""
        losses = stacked_losses(self.problem, decision, self.clouds.flatten(1, 2))
        return (losses.view(len(decision), _SLOTS, -1) * self.weights[:, None]).sum(2).nan_to_num(nan=-torch.inf)

    def worst_loss(self, decision: Tensor) -> Tensor:
        return self.losses(decision).amax(1)

    def worst_slot(self, decision: Tensor) -> tuple[Tensor, Tensor]:
        """An index into `thetas` and `clouds`."""
        return torch.arange(len(decision), device=decision.device), self.losses(decision).argmax(1)

    def keep_both_sides(self, ascent: Ascent) -> None:
        anchor, nominal = ascent.adversary.anchor, ascent.adversary.draws.scenarios
        theta, cloud = onto_edge(ascent.adversary, ascent.constraint, 2 * anchor - ascent.theta, rough=True)
        self.thetas[:, 0], self.clouds[:, 0] = theta, cloud
        if isinstance(ascent.constraint, TransportBall):
            self.thetas[:, 1], self.clouds[:, 1] = 2 * anchor - theta, 2 * nominal - cloud

    def keep(self, ascent: Ascent, decision: Tensor, baseline: Tensor | None) -> tuple[Tensor, Tensor]:
        """Keep this adversary in place of the least harmful. Returns the worst loss [B], and its rise.

        With the nominal loss as `baseline`, it also looks for a ridge.
        """
        nominal = ascent.adversary.draws.scenarios
        # To first order this is the cloud of θ drawn back to the edge, without another forward pass.
        cloud = torch.lerp(nominal, ascent.outputs, per_row(ascent.used.clamp(min=_SHORTEST).rsqrt(), nominal))
        known, value = self.losses(decision), self.problem.expected_loss(decision, cloud, self.weights)
        slot = torch.arange(len(cloud), device=cloud.device), _KEPT + known[:, _KEPT:].argmin(1)
        self.thetas[slot], self.clouds[slot] = ascent.theta, cloud
        worst = torch.fmax(value, known.amax(1))
        if baseline is not None:
            self.on_ridge |= worst - known[:, 0] < _RIDGE * (worst - baseline)
        return worst, value - known.amax(1)
