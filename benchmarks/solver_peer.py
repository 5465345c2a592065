"""GDRO for one context as one would write it by hand: a copy of the generator, GeomLoss and Adam."""

import copy
import math
from dataclasses import dataclass

import torch
from geomloss import SamplesLoss
from torch import Tensor, nn

import gdro_dist as gd


@dataclass(frozen=True)
class PlainLoop:
    steps: int
    rate: float
    scaling: float  # GeomLoss's: at its default of 0.5 the ascent learns to hide distance in the solver's error

    def attack(
        self, problem: gd.Newsvendor, draws: gd.Draws, radius: float, epsilon: float, multiplier: float
    ) -> nn.Module:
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
        return module


@torch.no_grad()
def cloud_on_the_edge(module: nn.Module, draws: gd.Draws, radius: float, epsilon: float) -> Tensor:
    """The cloud [M, D] of the attacked weights, moved along their ray to the ball's edge."""
    assert draws.generator is not None and draws.latents is not None and draws.encodings is not None
    origin, inputs = dict(draws.generator.module.named_parameters()), (draws.latents[0], draws.encodings[0])
    inside, outside, best = 0.0, 4.0, draws.scenarios[0]
    for _ in range(14):
        share = (inside + outside) / 2
        weights = {name: origin[name].lerp(moved, share) for name, moved in module.named_parameters()}
        cloud = torch.func.functional_call(module, weights, inputs)
        if gd.sinkhorn_divergence(cloud, draws.scenarios[0], epsilon).upper <= radius:
            inside, best = share, cloud
        else:
            outside = share
    return best
