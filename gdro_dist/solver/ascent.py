"""The adversary's steps on the Lagrangian, free of units.

The rate is steered so that a step moves the scenarios by a set share of √ρ. The multiplier μ starts near its
value for a free adversary, and a proportional-integral rule on log(s / ρ) moves it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.boundary import step_for_distance
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.gradients import value_and_gradient
from gdro_dist.solver.directions import Direction
from gdro_dist.tensors import PerContext, tiny

_FIRST_MULTIPLIER, _LEAST_MULTIPLIER = 0.4, 1e-3  # in units of a free adversary's gain over ρ
_PROPORTIONAL, _PROPORTIONAL_RANGE = 0.4, (0.1, 30.0)
_INTEGRAL, _INTEGRAL_RANGE = 0.1, (0.1, 100.0)
_STEPS_TO_THE_EDGE = 3  # μ waits for these
_STEERING, _STEERING_RANGE, _LARGEST_RATE = 0.3, (0.5, 1.3), 30
_PRESSING = 0.7  # the share of the ball from which an adversary counts as at its edge


@dataclass
class Ascent(PerContext):
    adversary: BoundFamily
    constraint: Constraint
    theta: Tensor
    multiplier: Tensor
    least_multiplier: Tensor
    rate: Tensor
    largest_rate: Tensor
    used: Tensor  # s / ρ at the last step
    outputs: Tensor  # the scenarios at the last step
    direction: Direction
    finite: Tensor
    steps: int = 0

    @classmethod
    def begin(
        cls, adversary: BoundFamily, constraint: Constraint, direction: Direction, theta: Tensor, slopes: Tensor
    ) -> "Ascent":
        """`slopes` [B, M, D] is the gradient of the mean loss in the nominal scenarios."""
        draws, nominal = adversary.draws, adversary.draws.scenarios
        slopes = slopes if draws.scale is None else slopes * draws.scale
        squares = (slopes if draws.roots is None else slopes @ draws.roots[:, 0]).double().square().sum(2)
        counts = nominal.shape[1] if draws.weights is None else 1 / draws.weights.double().clamp(min=1e-300)
        steepness = (squares * counts).sum(1).sqrt().to(nominal)
        gain = (steepness * constraint.limit.sqrt()).clamp(min=tiny(nominal) ** 0.25)
        zero = torch.zeros_like(gain)
        return cls(
            adversary=adversary,
            constraint=constraint,
            theta=theta.clone(),
            multiplier=_FIRST_MULTIPLIER * gain / constraint.limit,
            least_multiplier=_LEAST_MULTIPLIER * gain / constraint.limit,
            rate=zero,
            largest_rate=zero,
            used=zero,
            outputs=nominal,
            direction=direction,
            finite=torch.ones_like(zero, dtype=torch.bool),
        )

    def step(self, loss: Callable[[Tensor], Tensor], move: Tensor) -> None:
        """Raise loss(scenarios) [B], moving them by about `move` [B] times √ρ."""
        before, limit = self.outputs, self.constraint.limit

        def lagrangian(theta: Tensor) -> Tensor:  # divided by μρ, which leaves it without units
            outputs = self.adversary.generate(theta)
            used = self.constraint.estimate(self.adversary, theta, outputs) / limit
            self.outputs, self.used = outputs.detach(), used.detach()
            pull = self.used.clamp(*_PROPORTIONAL_RANGE) ** _PROPORTIONAL
            return loss(outputs) / (self.multiplier * limit) - pull * used

        value, gradient = value_and_gradient(lagrangian, self.theta)
        self.finite &= value.isfinite()
        self._steer(gradient, before, move * limit.sqrt())
        self.steps += 1
        self.direction.advance(self.theta, gradient, self.rate, self.steps)

    def _steer(self, gradient: Tensor, before: Tensor, wanted: Tensor) -> None:
        if self.steps == 0:
            self.rate = step_for_distance(self.adversary, self.theta, self.direction.first(gradient), wanted)
            self.largest_rate = _LARGEST_RATE * self.rate
        else:
            change = (wanted / self.adversary.draws.distance(before, self.outputs).sqrt()) ** _STEERING
            self.rate = torch.minimum(self.rate * change.clamp(*_STEERING_RANGE), self.largest_rate)

    def update_multiplier(self) -> None:
        if self.steps > _STEPS_TO_THE_EDGE:
            moved = self.multiplier * self.used.clamp(*_INTEGRAL_RANGE) ** _INTEGRAL
            self.multiplier = torch.maximum(moved, self.least_multiplier)

    def is_pressing(self) -> Tensor:
        """[B]: the adversary is at the ball's edge, or does not want to be."""
        return (self.used > _PRESSING) | (self.multiplier <= self.least_multiplier)
