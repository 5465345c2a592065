"""GDRO as one would write it by hand: all contexts under vmap with the paired cost, or one at a time with GeomLoss."""

import copy
import math
from dataclasses import dataclass

import torch
from geomloss import SamplesLoss
from torch import Tensor

import gdro_dist as gd
from benchmarks.solver_release import OVERAGE, RADIUS, UNDERAGE, shortfall

Weights = dict[str, Tensor]  # each [B, ...]


@dataclass(frozen=True)
class GeomLossLoop:
    steps: int
    rate: float
    scaling: float  # GeomLoss's: at its default of 0.5 the ascent learns to hide distance in the solver's error

    def attack(
        self, problem: gd.Newsvendor, draws: gd.Draws, radius: float, epsilon: float, multiplier: float
    ) -> Weights:
        assert draws.generator is not None and draws.latents is not None and draws.encodings is not None
        module, nominal = copy.deepcopy(draws.generator.module).requires_grad_(), draws.scenarios[0]
        optimizer = torch.optim.Adam(module.parameters(), self.rate)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        sinkhorn = SamplesLoss("sinkhorn", p=2, blur=math.sqrt(epsilon / 2), scaling=self.scaling)
        for _ in range(self.steps):
            cloud = module(draws.latents[0], draws.encodings[0])
            decision = problem.best_response(cloud.detach()[None])
            divergence = 2 * sinkhorn(cloud, nominal)
            used = min(max(divergence.item() / radius, 0.5), 2.0)
            optimizer.zero_grad()
            (multiplier * used**0.5 * divergence - problem.expected_loss(decision, cloud[None])).backward()
            optimizer.step()
            decay.step()
            multiplier *= used**0.05
        return {name: weight.detach()[None] for name, weight in module.named_parameters()}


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


@torch.no_grad()
def clouds_on_the_edge(weights: Weights, draws: gd.Draws, epsilon: float) -> Tensor:
    """The clouds [B, M, D] of the attacked weights, moved along their ray to the ball's edge."""
    assert draws.generator is not None
    origin, best = dict(draws.generator.module.named_parameters()), draws.scenarios
    inside, outside = torch.zeros(len(best)), torch.full((len(best),), 4.0)
    for _ in range(12):
        share = (inside + outside) / 2
        tried = {
            name: origin[name] + share.view(-1, *[1] * origin[name].ndim) * (each - origin[name])
            for name, each in weights.items()
        }
        cloud = clouds_of(tried, draws)
        fits = gd.sinkhorn_divergence(cloud, draws.scenarios, epsilon).upper <= RADIUS
        inside, outside = torch.where(fits, share, inside), torch.where(fits, outside, share)
        best = torch.where(fits[:, None, None], cloud, best)
    return best
