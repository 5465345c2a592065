"""GDRO as one would write it by hand: all contexts under vmap, with the paired cost."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import gdro_dist as gd
from benchmarks.solver_release import OVERAGE, RADIUS, UNDERAGE, shortfall

Weights = dict[str, Tensor]  # each [B, ...]


def clouds_of(weights: Weights, draws: gd.Draws) -> Tensor:
    assert draws.generator is not None
    module = draws.generator.module
    return torch.vmap(lambda own, *given: torch.func.functional_call(module, own, given))(
        weights, draws.latents, draws.encodings
    )


@dataclass(frozen=True)
class BatchedLoop:
    """Fused Adam on every context's own copy of the weights. With a `decision_rate`, it has no closed form to use."""

    steps: int
    rate: float
    decision_rate: float | None = None
    nominal_steps: int = 30

    def _nominal_order(self, nominal: Tensor) -> Tensor:
        order = nominal.mean(1, keepdim=True).requires_grad_()
        optimizer = torch.optim.Adam([order], 0.3 * float(nominal.std(1).mean()), fused=True)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.nominal_steps)
        for _ in range(self.nominal_steps):
            optimizer.zero_grad()
            shortfall(order, nominal).mean(1).sum().backward()
            optimizer.step()
            decay.step()
        return order

    def attack(self, draws: gd.Draws, first_multiplier: float) -> tuple[Weights, Tensor]:
        """The weights, and the decisions [B, D] averaged over the second half of the steps."""
        assert draws.generator is not None
        nominal, rank = draws.scenarios, math.ceil(draws.scenarios.shape[1] * UNDERAGE / (UNDERAGE + OVERAGE))
        named = draws.generator.module.named_parameters()
        weights = {name: each.expand(len(nominal), *each.shape).clone().requires_grad_() for name, each in named}
        groups = [{"params": list(weights.values()), "lr": self.rate, "maximize": True}]
        if self.decision_rate is not None:
            order = self._nominal_order(nominal)
            groups.append({"params": [order], "lr": self.decision_rate, "betas": (0.5, 0.9)})
        optimizer = torch.optim.Adam(groups, betas=(0.85, 0.95), fused=True)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        multiplier, orders = torch.full((len(nominal),), first_multiplier), []
        for _ in range(self.steps):
            cloud = clouds_of(weights, draws)
            if self.decision_rate is None:
                order = cloud.detach().kthvalue(rank, 1, keepdim=True).values
            cost = (cloud - nominal).square().sum(2).mean(1)
            used = (cost.detach() / RADIUS).clamp(0.5, 2.0)
            optimizer.zero_grad()
            (shortfall(order, cloud).mean(1) - multiplier * used**0.5 * cost).sum().backward()
            optimizer.step()
            decay.step()
            multiplier *= used**0.05
            orders.append(order.detach()[:, 0].clamp(min=0))
        return {name: each.detach() for name, each in weights.items()}, torch.stack(orders[self.steps // 2 :]).mean(0)
