"""DRO over a total-variation ball."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import WeightBall
from gdro_dist.methods.reweighting import Reweighting


class _TotalVariationBall(WeightBall):
    def worst(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        """The probability `radius` goes from the best scenarios to the worst one."""
        order = losses.masked_fill(nominal == 0, -torch.inf).argsort(1)
        prior = nominal.gather(1, order)
        taken = torch.minimum(prior, (radius[:, None] - prior.cumsum(1) + prior).clamp(min=0))
        weights = prior - taken
        weights[:, -1] += taken.sum(1)
        return torch.zeros_like(prior).scatter(1, order, weights)


@dataclass(frozen=True)
class TotalVariation(Reweighting):
    """min_w max_p Σ p_i f(w, y_i) subject to ½ Σ |p_i − q_i| ≤ radius, where q is nominal.

    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> two = torch.tensor([[[0.0], [10.0]]])
    >>> found = gd.stress_test(gd.Newsvendor(1, 1), two, decision=[0.0], method=gd.TotalVariation(0.1))
    >>> found.weights.round(decimals=2)
    tensor([[0.4000, 0.6000]])
    """

    kind: ClassVar[str] = "total_variation"
    greatest_radius: ClassVar[float] = 1.0
    _search_limit: ClassVar[float] = 0.5
    ball: ClassVar[type[WeightBall]] = _TotalVariationBall
    squared_radius: ClassVar[bool] = False

    def divergence(self, weights: Tensor, nominal: Tensor) -> Tensor:
        return (weights - nominal).abs().sum(1) / 2
