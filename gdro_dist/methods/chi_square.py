"""DRO over a χ² ball."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import WeightBall
from gdro_dist.methods.reweighting import Reweighting


class _ChiSquareBall(WeightBall):
    def worst(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        """p ∝ nominal · (loss − η)₊. On the k worst scenarios η has a closed form; the k that fits is the answer."""
        ranked, order = losses.double().sort(1, descending=True)
        ranked, prior = ranked - ranked[:, :1], nominal.double().gather(1, order)
        mass = prior.cumsum(1)
        mean = (prior * ranked).cumsum(1) / mass
        variance = ((prior * ranked.square()).cumsum(1) / mass - mean.square()).clamp(min=0)
        room = (1 + radius.double())[:, None] * mass - 1
        level = mean - (variance / room).sqrt()
        following = torch.cat([ranked[:, 1:], torch.full_like(ranked[:, :1], -torch.inf)], 1)
        fits = (room > 0) & (level >= following)
        fits[:, -1] = True
        last = fits.long().argmax(1, keepdim=True)
        held = torch.arange(losses.shape[1], device=losses.device) <= last
        heights = torch.where(variance.gather(1, last) > 0, (ranked - level.gather(1, last)).clamp(min=0), 1.0)
        weights = prior * held * heights.nan_to_num(1.0, 1.0)
        return torch.zeros_like(prior).scatter(1, order, weights / weights.sum(1, keepdim=True)).to(losses)


@dataclass(frozen=True)
class ChiSquare(Reweighting):
    """min_w max_p Σ p_i f(w, y_i) subject to Σ (p_i − q_i)² / q_i ≤ radius, where q is nominal.

    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> two = torch.tensor([[[0.0], [10.0]]])
    >>> found = gd.stress_test(gd.Newsvendor(1, 1), two, decision=[0.0], method=gd.ChiSquare(0.04))
    >>> found.weights.round(decimals=2)
    tensor([[0.4000, 0.6000]])
    """

    kind: ClassVar[str] = "chi_square"
    _search_limit: ClassVar[float] = 10.0
    ball: ClassVar[type[WeightBall]] = _ChiSquareBall

    def divergence(self, weights: Tensor, nominal: Tensor) -> Tensor:
        return ((weights - nominal).square() / nominal.clamp(min=1e-300)).sum(1)
