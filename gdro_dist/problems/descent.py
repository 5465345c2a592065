"""Projected descent on a batch of decisions, free of the loss's units."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from gdro_dist.tensors import choose, tiny


class Domain(Protocol):
    descent_steps: int

    def project(self, decision: Tensor) -> Tensor: ...

    def pool(self, squares: Tensor) -> Tensor: ...


def value_and_gradient(objective: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """objective(point) [B] and each row's own gradient, whatever the caller's grad mode."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = objective(point)
        (gradient,) = torch.autograd.grad(value.sum(), point)
    return value.detach(), gradient


def adam_direction(
    gradient: Tensor, squares: Tensor, mean: Tensor, power: Tensor, count: int, betas: tuple[float, float]
) -> Tensor:
    """Adam's direction at step `count` (from 1). The moments `mean` and `power` are updated in place."""
    mean.lerp_(gradient, 1 - betas[0])
    power.lerp_(squares, 1 - betas[1])
    correction = math.sqrt(1 - betas[1] ** count) / (1 - betas[0] ** count)
    return mean * correction / power.sqrt().clamp_(min=tiny(power))


def minimize(
    objective: Callable[[Tensor], Tensor], start: Tensor, domain: Domain, scale: Tensor, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """The best decision [B, ...] met by projected Adam, and its value [B].

    Steps fall from a tenth of `scale` to 1e-4 of that, which also settles on a kink.
    """
    decision = best = domain.project(start)
    mean, power = torch.zeros_like(decision), torch.zeros_like(decision)
    lowest = decision.new_full((len(decision),), math.inf)
    steps = steps or domain.descent_steps
    for step in range(steps):
        value, gradient = value_and_gradient(objective, decision)
        best, lowest = choose(value < lowest, decision, best), torch.fmin(value, lowest)
        direction = adam_direction(gradient, domain.pool(gradient.square()), mean, power, step + 1, (0.85, 0.98))
        rate = 0.1 * 1e-4 ** ((step / steps) ** 2.5)
        decision = domain.project(decision - rate * scale * direction)
    return best, lowest
