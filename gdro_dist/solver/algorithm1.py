"""The paper's Algorithm 1, with its steps exactly as given. One of its T rounds is:

repeat K times:
    J ascent steps on the generator's parameters, for the Lagrangian F(w, θ) − μ (s(θ) − ρ)
    one projected step on μ
one projected step on the decision w
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from gdro_dist.core.errors import Count, InputError, Positive, check_settings, notice, require_positive
from gdro_dist.core.gradients import adam_direction, value_and_gradient
from gdro_dist.core.status import verdict
from gdro_dist.core.tensors import choose, flat
from gdro_dist.problems.feasible import onto_ball
from gdro_dist.solver.game import Game, Played
from gdro_dist.solver.loop import IterativeSolver, record
from gdro_dist.transport.annealed import annealed_divergence
from gdro_dist.transport.geomloss import geomloss_divergence

_BLOWN_UP = 10  # radii: an adversary so far out for a whole round says nothing of the ball
_ADAM_BETAS = (0.9, 0.999)


@dataclass(frozen=True, kw_only=True)
class Algorithm1:
    """The counts T, K, J, the step sizes η_ψ, η_μ, η_w, and the multiplier μ⁽¹⁾ that starts each round.

    The rest covers the paper's navigation settings. optimizer: "sgd", as printed, or "adam".
    decision_steps: steps of w per round. loss_scale: divides the loss in the ascent. clip: the largest
    gradient norm of an ascent step. backend: "geomloss" measures the divergence with that library, one context at a
    time, as the paper does. "batched" follows the same schedule for all contexts at once, and is several times as fast.
    outer_steps, dual_steps, ascent_steps: T, K and J.
    ascent_rate, dual_rate, decision_rate: η_ψ, η_μ and η_w.
    keep_multiplier: each round goes on from the last one's μ. As printed it starts again from μ⁽¹⁾, which draws a slow
        adversary back to the nominal model in every round.

    >>> counts = {"outer_steps": 2, "dual_steps": 3, "ascent_steps": 4}
    >>> schedule = gd.Algorithm1(**counts, ascent_rate=0.01, dual_rate=0.1, decision_rate=0.1)
    >>> gd.solve(problem, scenarios, method=gd.GDRO(1.0, schedule=schedule)).steps
    tensor([24])
    """

    outer_steps: Count
    dual_steps: Count
    ascent_steps: Count
    ascent_rate: Positive
    dual_rate: Positive
    decision_rate: Positive
    multiplier: Positive = 1.0
    optimizer: str = "sgd"
    decision_steps: Count = 1
    loss_scale: Positive = 1.0
    clip: Annotated[float | None, require_positive] = None
    backend: str = "batched"
    keep_multiplier: bool = False

    def __post_init__(self) -> None:
        check_settings(self)
        if self.optimizer not in ("sgd", "adam"):
            raise InputError(f"optimizer must be 'sgd' or 'adam', got {self.optimizer!r}.")
        if self.backend not in ("batched", "geomloss"):
            raise InputError(f"backend must be 'batched' or 'geomloss', got {self.backend!r}.")


@dataclass
class Algorithm1Ascent(IterativeSolver[Played]):
    """The adversary's steps alone, against a decision that stands."""

    game: Game
    schedule: Algorithm1
    epsilon: Tensor | None  # of the annealed divergence; without one, the game's ball measures
    theta: Tensor
    decision: Tensor
    multiplier: Tensor
    total: Tensor  # Σ_t w⁽ᵗ⁾
    moments: Tensor  # [B, 2, P], Adam's
    decision_moments: Tensor  # [B, 2, ...]
    finite: Tensor
    nearest: Tensor  # the least divergence in the last round
    step: int = 0
    rounds: int = 0

    @classmethod
    def begin(cls, game: Game, schedule: Algorithm1, epsilon: Tensor | None) -> "Algorithm1Ascent":
        theta, decision, radius = game.family.anchor, game.batch.first_decision, game.batch.radius
        return cls(
            game,
            schedule,
            epsilon,
            theta,
            decision,
            multiplier=torch.full_like(radius, schedule.multiplier),
            total=torch.zeros_like(decision),
            moments=torch.zeros_like(torch.stack([theta] * 2, 1)),
            decision_moments=torch.zeros_like(torch.stack([decision] * 2, 1)),
            finite=torch.ones_like(radius, dtype=torch.bool),
            nearest=radius,
        )

    def _divergence(self, theta: Tensor, outputs: Tensor) -> Tensor:
        if self.epsilon is None:
            return self.game.ball.measure(self.game.family, theta, outputs)
        draws = self.game.family.draws
        moved, nominal = draws.measured(outputs), draws.measured(draws.scenarios)
        if self.schedule.backend == "geomloss":
            return torch.stack(list(map(geomloss_divergence, moved, nominal, self.epsilon.tolist())))
        return annealed_divergence(moved, nominal, self.epsilon)

    def _lagrangian(self, theta: Tensor) -> Tensor:
        outputs = self.game.family.generate(theta)
        loss = self.game.batch.problem.expected_loss(self.decision, outputs) / self.schedule.loss_scale
        return loss - self.multiplier * (self._divergence(theta, outputs) - self.game.batch.radius)

    def _direction(self, gradient: Tensor, moments: Tensor, count: int) -> Tensor:
        if self.schedule.optimizer == "sgd":
            return gradient
        return adam_direction(gradient, gradient.square(), moments[:, 0], moments[:, 1], count, _ADAM_BETAS)

    def _ascend(self) -> None:
        value, gradient = value_and_gradient(self._lagrangian, self.theta)
        self.finite &= value.isfinite()
        self.step += 1
        if self.schedule.clip is not None:
            gradient = onto_ball(gradient, self.schedule.clip)
        self.theta = self.theta + self.schedule.ascent_rate * self._direction(gradient, self.moments, self.step)

    def _answer(self, loss: Callable[[Tensor], Tensor]) -> None:
        """The decision's steps."""

    def round(self) -> Tensor:
        batch, schedule, clouds, divergences = self.game.batch, self.schedule, [], []
        for _ in range(schedule.dual_steps):
            for _ in range(schedule.ascent_steps):
                self._ascend()
            clouds.append(self.game.family.generate(self.theta))
            divergences.append(self._divergence(self.theta, clouds[-1]))
            self.multiplier = (self.multiplier + schedule.dual_rate * (divergences[-1] - batch.radius)).clamp(min=0)
        self.nearest = torch.stack(divergences).amin(0)
        # The gradient over the joined clouds is the mean of the K subgradients.
        loss = functools.partial(batch.problem.expected_loss, outcomes=torch.cat(clouds, 1))
        record(batch.problem, "algorithm 1", loss(self.decision), divergences[-1])
        self._answer(loss)
        self.rounds += 1
        if not schedule.keep_multiplier:
            self.multiplier = torch.full_like(self.multiplier, schedule.multiplier)
        return ~self.finite | (self.rounds >= schedule.outer_steps)

    def outcome(self) -> Played:
        """It has no stopping test, so it never claims to have converged."""
        blew_up = self.finite & ~(self.nearest <= _BLOWN_UP * self.game.batch.radius)
        if blew_up.any():
            notice("Algorithm 1's ascent left its ball far behind, and ends `stalled`. Lower its ascent_rate.")
        status = verdict(torch.zeros_like(blew_up), is_spent=~blew_up, is_finite=self.finite)
        return Played(self.decision, self.theta, status, torch.full_like(status, self.step))


class Algorithm1Steps(Algorithm1Ascent):
    def _answer(self, loss: Callable[[Tensor], Tensor]) -> None:
        schedule, self.total = self.schedule, self.total + self.decision
        for step in range(schedule.decision_steps):
            count = self.rounds * schedule.decision_steps + step + 1
            direction = self._direction(value_and_gradient(loss, self.decision)[1], self.decision_moments, count)
            moved = self.game.batch.problem.project(self.decision - schedule.decision_rate * direction)
            self.finite &= flat(moved).isfinite().all(1)
            self.decision = choose(self.finite, moved, self.decision)

    def outcome(self) -> Played:
        return replace(super().outcome(), decision=self.game.batch.problem.project(self.total / self.rounds))
