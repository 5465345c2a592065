"""KL-DRO: reweight the nominal scenarios."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from gdro_dist.adversaries.fixed_points import WeightBall
from gdro_dist.adversaries.tilt import TiltBall, kl_divergence
from gdro_dist.methods.reweighting import Reweighting


@dataclass(frozen=True)
class KL(Reweighting):
    """min_w max_p Σ p_i f(w, y_i) subject to KL(p ‖ nominal) ≤ radius, in nats.

    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> two = torch.tensor([[[0.0], [10.0]]])
    >>> found = gd.stress_test(gd.Newsvendor(1, 1), two, decision=[0.0], method=gd.KL(0.02))
    >>> found.weights.round(decimals=2)
    tensor([[0.4000, 0.6000]])
    """

    kind: ClassVar[str] = "kl"
    _search_limit: ClassVar[float] = 3.0
    ball: ClassVar[type[WeightBall]] = TiltBall

    def divergence(self, weights: Tensor, nominal: Tensor) -> Tensor:
        return kl_divergence(weights, nominal)
