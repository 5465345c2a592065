"""The paper's Algorithm 1, with its steps exactly as given. One of its T rounds is:

repeat K times:
    J ascent steps on the generator's parameters, for the Lagrangian F(w, θ) − μ (s(θ) − ρ)
    one projected step on μ
one projected step on the decision w
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.core.errors import InputError, notice, require_count, require_positive
from gdro_dist.core.gradients import adam_direction, value_and_gradient
from gdro_dist.core.status import Status, rank
from gdro_dist.core.tensors import choose, flat
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.feasible import onto_ball
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.game import Played
from gdro_dist.solver.history import record
from gdro_dist.solver.loop import Player
from gdro_dist.transport.annealed import annealed_divergence

_BLOWN_UP = 10  # radii: an adversary so far out for a whole round says nothing of the ball
_ADAM_BETAS = (0.9, 0.999)


@dataclass(frozen=True, kw_only=True)
class Algorithm1:
    """The counts T, K, J, the step sizes η_ψ, η_μ, η_w, and the multiplier μ⁽¹⁾ that starts each round.

    The rest covers the paper's navigation settings. optimizer: "sgd", as printed, or "adam".
    decision_steps: steps of w per round. loss_scale: divides the loss in the ascent. clip: the largest
    gradient norm of an ascent step.

    >>> counts = {"outer_steps": 2, "dual_steps": 3, "ascent_steps": 4}
    >>> schedule = gd.Algorithm1(**counts, ascent_rate=0.01, dual_rate=0.1, decision_rate=0.1)
    >>> gd.solve(problem, scenarios, method=gd.GDRO(1.0, schedule=schedule)).steps
    tensor([24])
    """

    outer_steps: int
    dual_steps: int
    ascent_steps: int
    ascent_rate: float
    dual_rate: float
    decision_rate: float
    multiplier: float = 1.0
    optimizer: str = "sgd"
    decision_steps: int = 1
    loss_scale: float = 1.0
    clip: float | None = None

    def __post_init__(self) -> None:
        for name in ("outer_steps", "dual_steps", "ascent_steps", "decision_steps"):
            require_count(name, getattr(self, name))
        for name in ("ascent_rate", "dual_rate", "decision_rate", "multiplier", "loss_scale"):
            require_positive(name, getattr(self, name))
        if self.clip is not None:
            require_positive("clip", self.clip)
        if self.optimizer not in ("sgd", "adam"):
            raise InputError(f"optimizer must be 'sgd' or 'adam', got {self.optimizer!r}.")


@dataclass
class Algorithm1Steps(Player[Played]):
    problem: DecisionProblem
    adversary: BoundFamily
    constraint: Constraint
    theta: Tensor
    decision: Tensor
    multiplier: Tensor
    fixed: bool  # attack `decision` and leave it unchanged
    schedule: Algorithm1
    radius: Tensor
    epsilon: Tensor | None  # of the annealed divergence; without one, the constraint measures the ball
    total: Tensor  # Σ_t w⁽ᵗ⁾
    moments: Tensor  # [B, 2, P], Adam's
    decision_moments: Tensor  # [B, 2, ...]
    clouds: Tensor  # [B, k · M, D], this round's adversaries so far
    finite: Tensor
    nearest: Tensor | None = None  # the least divergence in the last round
    step: int = 0
    rounds: int = 0

    @classmethod
    def begin(
        cls, batch: Batch, adversary: BoundFamily, constraint: Constraint, schedule: Algorithm1, epsilon: Tensor | None
    ) -> "Algorithm1Steps":
        decision = batch.nominal if batch.fixed is None else batch.fixed
        return cls(
            problem=batch.problem,
            adversary=adversary,
            constraint=constraint,
            theta=adversary.anchor,
            decision=decision,
            multiplier=torch.full_like(batch.radius, schedule.multiplier),
            fixed=batch.fixed is not None,
            schedule=schedule,
            radius=batch.radius,
            epsilon=epsilon,
            total=torch.zeros_like(decision),
            moments=torch.zeros_like(torch.stack([adversary.anchor] * 2, 1)),
            decision_moments=torch.zeros_like(torch.stack([decision] * 2, 1)),
            clouds=batch.draws.scenarios[:, :0],
            finite=torch.ones_like(batch.radius, dtype=torch.bool),
        )

    def _divergence(self, theta: Tensor, outputs: Tensor) -> Tensor:
        if self.epsilon is None:
            return self.constraint.measure(self.adversary, theta, outputs)
        draws = self.adversary.draws
        return annealed_divergence(draws.measured(outputs), draws.measured(draws.scenarios), self.epsilon)

    def _lagrangian(self, theta: Tensor) -> Tensor:
        outputs = self.adversary.generate(theta)
        loss = self.problem.expected_loss(self.decision, outputs) / self.schedule.loss_scale
        return loss - self.multiplier * (self._divergence(theta, outputs) - self.radius)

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

    def _update_multiplier(self) -> Tensor:
        outputs = self.adversary.generate(self.theta)
        excess = self._divergence(self.theta, outputs) - self.radius
        self.multiplier = (self.multiplier + self.schedule.dual_rate * excess).clamp(min=0)
        self.clouds = torch.cat([self.clouds, outputs], 1)
        return excess + self.radius

    def round(self) -> Tensor:
        divergences = []
        for _ in range(self.schedule.dual_steps):
            for _ in range(self.schedule.ascent_steps):
                self._ascend()
            divergences.append(divergence := self._update_multiplier())
        self.nearest = torch.stack(divergences).amin(0)
        record(self.problem, "algorithm 1", self.problem.expected_loss(self.decision, self.clouds), divergence)
        self.total = self.total + self.decision
        for step in range(0 if self.fixed else self.schedule.decision_steps):
            # The gradient over the joined clouds is the mean of the K subgradients.
            gradient = value_and_gradient(lambda w: self.problem.expected_loss(w, self.clouds), self.decision)[1]
            count = self.rounds * self.schedule.decision_steps + step + 1
            direction = self._direction(gradient, self.decision_moments, count)
            moved = self.problem.project(self.decision - self.schedule.decision_rate * direction)
            self.finite &= flat(moved).isfinite().all(1)
            self.decision = choose(self.finite, moved, self.decision)
        self.rounds += 1
        self.clouds = self.clouds[:, :0]
        self.multiplier = torch.full_like(self.multiplier, self.schedule.multiplier)
        return ~self.finite | (self.rounds >= self.schedule.outer_steps)

    def outcome(self) -> Played:
        """It has no stopping test, so it never claims to have converged."""
        decision = self.decision if self.fixed else self.problem.project(self.total / self.rounds)
        status = torch.where(self.finite, rank(Status.BUDGET_EXHAUSTED), rank(Status.NON_FINITE))
        if (blew_up := self.finite & ~(self.nearest <= _BLOWN_UP * self.radius)).any():  # type: ignore[operator]
            notice("Algorithm 1's ascent left its ball far behind, and ends `stalled`. Lower its ascent_rate.")
            status = status.masked_fill(blew_up, rank(Status.STALLED))
        return Played(decision, self.theta, status, torch.full_like(status, self.step))
