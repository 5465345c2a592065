"""The Sinkhorn divergence as the paper computes it: one sweep at each of a few falling temperatures.

That is GeomLoss's schedule (Feydy et al., 2019), here for a batch of clouds, each with its own temperatures. It has no
convergence test, so it certifies nothing.
"""

import math

import torch
from torch import Tensor

from gdro_dist.core.tensors import tiny

_COOLING = 4.0  # of ε, at each sweep
_FLOOR = -60.0  # of a kernel's logarithm to base 2, which keeps slow denormal numbers out
_PAIRS = 2**18  # of points in the contexts that are swept together, so that they stay in a processor's cache


def _costs(x: Tensor, y: Tensor) -> Tensor:
    return torch.baddbmm(x.square().sum(2, keepdim=True) + y.square().sum(2)[:, None], x, y.mT, alpha=-2)


def _soft_minimum(costs: Tensor, potentials: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor]:
    """−ε log mean_j exp((potential_j − cost_ij) / ε) as [B, 4, M] for costs [B, 4, M, M], and the kernel."""
    unit = (epsilon * math.log(2))[:, None, None]
    logits = torch.addcmul((potentials / unit)[:, :, None], costs, -1 / unit[..., None])
    peak = logits.amax(3, keepdim=True)
    kernel = logits.sub_(peak).clamp_(min=_FLOOR).exp2_()
    return -unit * (peak[..., 0] + kernel.mean(3).log2()), kernel


def _value_and_slope(x: Tensor, y: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor]:
    points = torch.cat([x, y], 1)
    hottest = (2 * (points.amax(1) - points.amin(1)).square().sum(1)).nan_to_num(1.0, 1.0).clamp(min=tiny(x) ** 0.5)
    coolings = ((hottest / epsilon).log() / math.log(_COOLING)).ceil().clamp(min=0)
    cross = _costs(x, y)
    costs, partners = torch.stack([cross, cross.mT, _costs(x, x), _costs(y, y)], 1), [1, 0, 2, 3]
    potentials = _soft_minimum(costs, torch.zeros_like(costs[..., 0]), hottest)[0]
    for sweep in range(-1, int(coolings.max()) + 1):
        heat = torch.where(sweep < coolings, hottest / _COOLING ** max(sweep, 0), epsilon)
        swept = _soft_minimum(costs, potentials[:, partners], heat)[0]
        potentials = torch.where((sweep <= coolings)[:, None, None], (potentials + swept) / 2, potentials)
    potentials, kernel = _soft_minimum(costs, potentials[:, partners], epsilon)
    # By the envelope theorem, each point is drawn to where the cross plan sends it, and away from its own plan's.
    plans = kernel[:, ::2] / kernel[:, ::2].sum(3, keepdim=True)
    slope = 2 * (plans[:, 1] @ x - plans[:, 0] @ y) / x.shape[1]
    return (potentials[:, :2] - potentials[:, 2:]).mean(2).sum(1), slope


def annealed_divergence(x: Tensor, y: Tensor, epsilon: Tensor) -> Tensor:
    """S_ε [B] for clouds [B, M, D] and ε [B], differentiable in x."""
    origin, points = y.mean(1, keepdim=True), x.detach()  # centred, since squares of large numbers lose their digits
    size = max(1, _PAIRS // (4 * x.shape[1] ** 2)) if x.device.type == "cpu" else len(x)
    parts = zip(*(whole.split(size) for whole in (points - origin, y - origin, epsilon.to(x))))
    value, slope = (torch.cat(column) for column in zip(*(_value_and_slope(*part) for part in parts)))
    return value + (slope * (x - points)).sum((1, 2))
