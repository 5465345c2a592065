"""A quick estimate of the Sinkhorn divergence for a batch of clouds that move a little at a time. It proves nothing."""

import math

import torch
from torch import Tensor

from gdro_dist.transport.assignment import squared_distances

_RESIDUAL, _SWEEPS, _CHECKS, _SELF_SWEEPS = 0.01, 4, 8, 4
_FLOOR = -40.0  # of a kernel's logarithm to base 2, which keeps slow denormal numbers out


def _times(rows: Tensor, kernel: Tensor) -> Tensor:
    return (rows[:, None] @ kernel)[:, 0]


def estimate_terms(x: Tensor, y: Tensor, epsilon: Tensor, potential: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """OT_ε(x, y) − ½ OT_ε(x, x) as [B], differentiable in x, for clouds [B, M, D], from y's last potential [B, M].

    Also the new potential, and whether the sweeps came near enough for the value to be of use [B].
    """
    points, size = x.detach(), x.shape[1]
    unit = (epsilon * math.log(2)).to(x)[:, None, None]
    logits = (potential[:, None] - squared_distances(points, y)).div_(unit)
    peak = logits.amax(2, keepdim=True)
    kernel, columns = logits.sub_(peak).clamp_(min=_FLOOR).exp2_(), torch.ones_like(potential)
    for _ in range(_CHECKS):
        for _ in range(_SWEEPS):
            before, rows = columns, _times(columns, kernel.mT).reciprocal()
            columns = _times(rows, kernel).reciprocal()
        is_near = (before / columns - 1).abs().mean(1) < _RESIDUAL
        if is_near.all():
            break
    rows = _times(columns, kernel.mT).reciprocal()
    potential = potential + unit[:, 0] * columns.log2()
    cross = (potential + unit[:, 0] * ((rows * size).log2() - peak[..., 0])).mean(1)

    own = squared_distances(points, points).div_(-unit).clamp_(_FLOOR, 0).exp2_()
    scaling = own.sum(2).rsqrt()
    for _ in range(_SELF_SWEEPS):
        scaling = (scaling / _times(scaling, own)).sqrt()
    pushed = _times(scaling, own)
    half_self = unit[:, 0, 0] * (size * scaling / pushed).log2().mean(1) / 2

    # By the envelope theorem, each point is drawn to where the cross plan sends it, and away from its own plan's.
    pulled = rows[..., None] * (kernel @ (columns[..., None] * y))
    slope = own @ (scaling[..., None] * points) / pushed[..., None] - pulled
    value = cross - half_self + 2 / size * (slope * (x - points)).sum((1, 2))
    return value, potential - potential.mean(1, keepdim=True), is_near
