"""A generator as the solver's adversary, and the search that ends its climb on the ball's edge."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import AmbiguitySet
from gdro_dist.adversaries.base import Cut, Oracle
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.core.tensors import choose, flat

_EDGE = 2e-3  # the share of the ball's width that a search for its edge may leave unused
_EDGE_SEARCHES = 12  # the first half are secant steps, and the rest bisections


@dataclass
class Ascent(Oracle):
    """Each answer is its present cloud, after which it takes one step up the loss."""

    family: BoundFamily
    ball: AmbiguitySet
    theta: Tensor  # [B, P]
    exact: ClassVar[bool] = False

    @property
    @abstractmethod
    def spent(self) -> Tensor:
        """[B], about how much of the ball's limit they take."""

    @abstractmethod
    def step(self, slopes: Tensor) -> None:
        """Follow the gradient `slopes` [B, M, D] of a mean loss in the scenarios."""

    @abstractmethod
    def restart(self, theta: Tensor) -> None:
        """Go on from other parameters, with no memory of earlier steps."""

    def respond(self, decision: Tensor) -> Cut:
        with torch.enable_grad():
            inputs = [tensor.detach().requires_grad_() for tensor in (decision, self.cloud)]
            value = (self.losses(*inputs) * self.weights).sum(1) + 0 * flat(inputs[0])[:, 0]
            gradient, slopes = torch.autograd.grad(value.sum(), inputs, materialize_grads=True)
        self.step(slopes.nan_to_num(0.0, 0.0, 0.0))
        return Cut(value.detach(), gradient, value.detach().abs())


def onto_edge(
    family: BoundFamily, ball: AmbiguitySet, theta: Tensor, harm: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The most harmful parameters, and their scenarios, that a search for the ball's edge along θ's ray finds inside.

    Only points that measured inside are ever returned. The anchor is the last resort.
    """
    offset = (theta - family.anchor).nan_to_num(0.0, 0.0, 0.0)
    best, scenarios = family.anchor, family.draws.scenarios
    inside, most = torch.zeros_like(theta[:, 0]), torch.full_like(theta[:, 0], -torch.inf)
    scale, outside, previous, settled = inside + 1, inside + torch.inf, (inside, inside), ~offset.any(1)
    scale = scale - _EDGE / 4  # an ascent ends on the edge, where rounding would decide
    scenarios_at = family.ray(theta := family.anchor + offset)
    for attempt in range(_EDGE_SEARCHES):
        trial, outputs = family.towards(theta, scale), scenarios_at(scale)
        used = (ball.measure(family, trial, outputs) / ball.limit).clamp(min=0).sqrt().to(scale)
        fits, value = used <= 1, harm(outputs).to(most)
        gains = fits & (value > most) & (~settled | (attempt == 0))
        best = choose(gains, trial, best)
        scenarios = choose(gains, outputs, scenarios)
        most = choose(gains, value, most)
        inside, outside = torch.where(fits, scale, inside), torch.where(fits, outside, scale)
        settled |= fits & ((used > 1 - _EDGE) | ~gains)
        if settled.all():
            break
        guess = scale + (1 - _EDGE / 2 - used) * (scale - previous[0]) / (used - previous[1])
        previous, middle = (scale, used), torch.minimum((inside + outside) / 2, 2 * scale)
        is_sound = (guess > inside) & (guess < torch.minimum(outside, 3 * scale)) & (2 * attempt < _EDGE_SEARCHES)
        scale = torch.where(is_sound, guess, middle)
    if (lost := most == -torch.inf).any():
        scenarios = choose(lost, family.generate(family.anchor), scenarios)
    return best, scenarios
