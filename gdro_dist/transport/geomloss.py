"""GeomLoss in our units: the paper's back end. It has no convergence test, so it certifies nothing."""

import math

import torch
from torch import Tensor

from gdro_dist.transport.assignment import paired_cost


def geomloss_divergence(x: Tensor, y: Tensor, epsilon: float) -> Tensor:
    """S_ε for one pair of clouds [M, D]. GeomLoss halves the cost, hence the 2 and blur = √(ε/2)."""
    from geomloss import SamplesLoss

    points = torch.cat([x, y]).detach()
    if not points.isfinite().all() or (points == points[0]).all():  # GeomLoss cannot size its schedule
        return paired_cost(x, y)
    loss = SamplesLoss("sinkhorn", p=2, blur=math.sqrt(epsilon / 2), backend="tensorized")
    with torch.set_grad_enabled(torch.is_grad_enabled()):  # GeomLoss leaves grad mode switched on
        return 2 * loss(x, y)
