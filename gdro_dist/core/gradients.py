"""Each context's own gradient, and Adam's direction."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gdro_dist.core.tensors import tiny


def value_and_gradient(objective: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """objective(point) [B] and each row's own gradient, whatever the caller's grad mode."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = objective(point)
        (gradient,) = torch.autograd.grad(value.sum(), point)
    return value.detach(), gradient.contiguous()  # a sum's gradient is a broadcast view, and callers write to this


def adam_direction(
    gradient: Tensor, squares: Tensor, mean: Tensor, power: Tensor, count: int, betas: tuple[float, float]
) -> Tensor:
    """Adam's direction at step `count` (from 1). The moments `mean` and `power` are updated in place."""
    mean.lerp_(gradient, 1 - betas[0])
    power.lerp_(squares, 1 - betas[1])
    correction = math.sqrt(1 - betas[1] ** count) / (1 - betas[0] ** count)
    return mean * correction / power.clamp(min=tiny(power)).sqrt_()  # a square underflows long before its slope
