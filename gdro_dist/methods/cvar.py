"""DRO over the CVaR ball."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import WeightBall
from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import as_floats
from gdro_dist.methods.base import RadiusRule
from gdro_dist.methods.reweighting import Reweighting


class _CVaRBall(WeightBall):
    def caps(self, nominal: Tensor, radius: Tensor) -> Tensor:
        return nominal / (1 - radius[:, None]).clamp(min=1e-7)

    def worst(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        order = losses.argsort(1, descending=True)
        caps = self.caps(nominal, radius).gather(1, order)
        return torch.zeros_like(caps).scatter(1, order, torch.minimum(caps, (1 - caps.cumsum(1) + caps).clamp(min=0)))


@dataclass(frozen=True)
class CVaR(Reweighting):
    """min_w of the mean loss over the worst 1 − radius of the scenarios: p_i ≤ q_i / (1 − radius).

    The radius is the CVaR's level, from 0 (the mean) to below 1.

    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> two = torch.tensor([[[0.0], [10.0]]])
    >>> found = gd.stress_test(gd.Newsvendor(1, 1), two, decision=[0.0], method=gd.CVaR(0.2))
    >>> found.weights.round(decimals=2)
    tensor([[0.3800, 0.6200]])
    """

    kind: ClassVar[str] = "cvar"
    greatest_radius: ClassVar[float] = 0.99
    _search_limit: ClassVar[float] = 0.9
    ball: ClassVar[type[WeightBall]] = _CVaRBall
    squared_radius: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        is_number = not (self.radius is None or isinstance(self.radius, RadiusRule))
        if is_number and (as_floats(self.radius, "radius") >= 1).any():
            raise InputError(f"CVaR's radius is its level, and must be below 1; got {self.radius!r}.")

    def divergence(self, weights: Tensor, nominal: Tensor) -> Tensor:
        return (1 - 1 / (weights / nominal.clamp(min=1e-300)).amax(1)).clamp(min=0)
