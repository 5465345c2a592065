"""The default steps of the primal-dual loop: warm-started, free of units, and stopping by themselves.

- The ascent is Adam, with its rate steered so that a step moves the scenarios by a set share of √ρ.
- μ starts near its value for a free adversary, and a proportional-integral rule on log(s / ρ) moves it.
- Where a best response is cheap, the adversary first plays against that. It then finds which scenarios
  to push across a kink of the loss, which it cannot see from a decision on the far side of them.
- Ascent is local, so a few earlier adversaries are remembered, and the decision steps against the
  worst of them. The first and its mirror image, on opposite sides of the ball, are always kept.
- A round in which neither side gains is a stall. It shortens the steps, and two end the solve.

The constants were chosen on synthetic validation contexts and on untrained decoders.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.methods.adversary import Adversary
from gdro_dist.methods.base import Batch
from gdro_dist.methods.boundary import onto_edge, step_for_distance
from gdro_dist.methods.constraints import Constraint
from gdro_dist.methods.primal_dual import Outcome, Player
from gdro_dist.problems.descent import adam_direction, minimize, value_and_gradient
from gdro_dist.tensors import choose, flat, per_row, tiny
from gdro_dist.transport.assignment import paired_cost

_ROUND = 8
_OPENING_STEPS = 32
_REMEMBERED = 5
_MOVE, _MOVE_DECAY, _MOVE_AFTER_STALL = 0.35, 0.99, 0.4
_BETAS = (0.87, 0.85)
_PROPORTIONAL, _INTEGRAL = 0.4, 0.1
_DECISION_RATE = 0.04
_STALLS = 2


@dataclass(frozen=True)
class Start:
    """Where a solve at a smaller radius ended."""

    radius: Tensor
    theta: Tensor
    decision: Tensor


@dataclass
class Tuned(Player):
    budget: Tensor  # the most ascent steps
    tolerance: float
    opening: int  # ascent steps against the best response
    target: Tensor  # the decision under attack
    baseline: Tensor  # the nominal loss at the start
    least_multiplier: Tensor
    rate: Tensor
    largest_rate: Tensor
    used: Tensor  # s / ρ at the last ascent step
    outputs: Tensor
    mean: Tensor  # Adam's moments for θ
    power: Tensor
    reach: Tensor  # the decision's scale
    decision_rate: Tensor
    decision_mean: Tensor
    decision_power: Tensor
    incumbent: Tensor  # the best decision of the earlier rounds
    on_ridge: Tensor  # the mirror image has been about as harmful as the worst adversary
    average: Tensor
    thetas: Tensor  # [B, _REMEMBERED, P]
    clouds: Tensor  # [B, _REMEMBERED, M, D]
    stalls: Tensor
    finite: Tensor
    step: int = 0
    decision_count: int = 0

    @classmethod
    def begin(
        cls,
        batch: Batch,
        adversary: Adversary,
        constraint: Constraint,
        budget: Tensor,
        tolerance: float,
        decision: Tensor,
        start: Start | None,
    ) -> "Tuned":
        problem, nominal = batch.problem, batch.draws.scenarios
        target = batch.nominal if batch.fixed is None else batch.fixed
        opening = _OPENING_STEPS if problem.cheap_response and batch.fixed is None else 0
        theta = adversary.anchor
        if start is not None and constraint.bounds_transport:
            theta = theta + (batch.radius / start.radius).sqrt().to(theta)[:, None] * (start.theta - theta)
            opening = min(opening, _ROUND)
        if opening and not constraint.bounds_transport:  # no scale to step the decision by
            opening = int(budget.max()) + _ROUND
        baseline, slopes = value_and_gradient(lambda y: problem.expected_loss(target, y), nominal)
        steepness = slopes.double().square().sum((1, 2)).mul(nominal.shape[1]).sqrt().to(nominal)
        gain = (steepness * constraint.limit.sqrt()).clamp(min=tiny(nominal) ** 0.25)
        zero = torch.zeros_like(gain)
        return cls(
            problem=problem,
            adversary=adversary,
            constraint=constraint,
            rows=torch.arange(len(nominal), device=nominal.device),
            theta=theta.clone(),
            decision=decision,
            multiplier=0.4 * gain / constraint.limit,
            fixed=batch.fixed is not None,
            dual_steps=_ROUND,
            ascent_steps=1,
            budget=budget,
            tolerance=tolerance,
            opening=opening,
            target=target if start is None else decision,
            baseline=baseline,
            least_multiplier=1e-3 * gain / constraint.limit,
            rate=zero,
            largest_rate=zero,
            used=zero,
            outputs=nominal,
            mean=torch.zeros_like(theta),
            power=torch.zeros_like(theta),
            reach=problem.decision_scale(nominal, constraint.limit).expand_as(decision),
            decision_rate=zero + _DECISION_RATE,
            decision_mean=torch.zeros_like(decision),
            decision_power=torch.zeros_like(decision),
            incumbent=decision,
            on_ridge=torch.zeros_like(zero, dtype=torch.bool),
            average=decision,
            thetas=adversary.anchor[:, None].repeat(1, _REMEMBERED, 1),
            clouds=nominal[:, None].repeat(1, _REMEMBERED, 1, 1),
            stalls=zero,
            finite=torch.ones_like(zero, dtype=torch.bool),
        )

    def _lagrangian(self, theta: Tensor) -> Tensor:
        """The Lagrangian divided by μρ, which leaves it without units."""
        outputs = self.adversary.generate(theta)
        used = self.constraint.measure(self.adversary, theta, outputs) / self.constraint.limit
        self.outputs, self.used = outputs.detach(), used.detach()
        if self.step < self.opening and self.step % 2:
            self.target = self.problem.best_response(self.outputs.nan_to_num())
        loss = self.problem.expected_loss(self.target, outputs) / (self.multiplier * self.constraint.limit)
        return loss - self.used.clamp(0.1, 30) ** _PROPORTIONAL * used

    def ascend(self) -> None:
        before = self.outputs
        value, gradient = value_and_gradient(self._lagrangian, self.theta)
        self.finite &= value.isfinite()
        wanted = _MOVE * _MOVE_DECAY**self.step * _MOVE_AFTER_STALL**self.stalls * self.constraint.limit.sqrt()
        if self.step == 0:
            self.rate = step_for_distance(self.adversary, self.theta, gradient.sign(), wanted)
            self.largest_rate = 30 * self.rate
        else:
            moved = paired_cost(before, self.outputs).sqrt()
            self.rate = torch.minimum(self.rate * ((wanted / moved) ** 0.3).clamp(0.5, 1.3), self.largest_rate)
        self.step += 1
        # Adam, in place: on a wide generator these passes are a good part of the step.
        self.mean.lerp_(gradient, 1 - _BETAS[0])
        self.power.mul_(_BETAS[1]).addcmul_(gradient, gradient, value=1 - _BETAS[1])
        rate = self.rate * (1 - _BETAS[1] ** self.step) ** 0.5 / (1 - _BETAS[0] ** self.step)
        inverse = torch.add(self.power, 1e-20, out=gradient).rsqrt_().mul_(rate[:, None].to(gradient))
        self.theta.addcmul_(self.mean, inverse)

    def update_multiplier(self) -> None:
        if self.step > 3:  # the first steps are still on their way out to the edge
            moved = self.multiplier * self.used.clamp(0.1, 100) ** _INTEGRAL
            self.multiplier = torch.maximum(moved, self.least_multiplier)

    def _remembered_losses(self, decision: Tensor) -> Tensor:
        losses = self.problem.loss(decision, self.clouds.flatten(1, 2))
        return losses.view(len(decision), _REMEMBERED, -1).mean(2).nan_to_num(nan=-torch.inf)

    def _worst(self, remembered: Tensor, decision: Tensor) -> Tensor:
        return remembered[torch.arange(len(decision)), self._remembered_losses(decision).argmax(1)]

    def _remember(self) -> tuple[Tensor, Tensor]:
        """Keep this adversary in place of the least harmful. Returns the worst loss [B], and its rise."""
        nominal = self.adversary.draws.scenarios
        # To first order this is the cloud of θ drawn back to the edge, without another forward pass.
        cloud = torch.lerp(nominal, self.outputs, per_row(self.used.clamp(min=0.8).rsqrt(), nominal))
        known, value = (self._remembered_losses(self.decision), self.problem.expected_loss(self.decision, cloud))
        slot = torch.arange(len(cloud)), 2 + known[:, 2:].argmin(1)  # the first two are kept
        self.thetas[slot], self.clouds[slot] = self.theta, cloud
        worst = torch.fmax(value, known.amax(1))
        self.on_ridge |= (worst - known[:, 0] < 0.1 * (worst - self.baseline)) & (self.step > self.opening)
        return worst, value - known.amax(1)

    def _remember_both_sides(self) -> None:
        anchor, nominal = self.adversary.anchor, self.adversary.draws.scenarios
        theta, cloud = onto_edge(self.adversary, self.constraint, 2 * anchor - self.theta)
        self.thetas[:, 0], self.clouds[:, 0] = theta, cloud
        if self.constraint.bounds_transport:
            self.thetas[:, 1], self.clouds[:, 1] = 2 * anchor - theta, 2 * nominal - cloud

    def _step_decision(self) -> None:
        rate = per_row(self.decision_rate, self.decision) * self.reach
        for _ in range(self.problem.decision_steps):
            self.decision_count += 1
            worst = self._worst(self.clouds, self.decision)
            gradient = value_and_gradient(lambda w: self.problem.expected_loss(w, worst), self.decision)[1]  # noqa: B023
            moments = self.decision_mean, self.decision_power, self.decision_count, (0.5, 0.95)
            direction = adam_direction(gradient, self.problem.pool(gradient.square()), *moments)
            moved = self.problem.project(self.decision - rate * direction)
            self.finite &= flat(moved).isfinite().all(1)
            self.decision = choose(self.finite, moved, self.decision)
            share = max(4 / (self.decision_count + 3), 1 / self.problem.decision_steps)
            self.average = torch.lerp(self.average, self.decision, share)
        self.target = self.decision

    def end_round(self) -> Tensor:
        if self.step == _ROUND:
            self._remember_both_sides()
        if self.step % (3 * _ROUND) == 0:
            self.constraint.refresh(self.outputs)
        value, rise = self._remember()
        if self.step > max(self.opening, _ROUND):
            enough = self.tolerance * (value - self.baseline).abs()
            # The decision's last move is judged after the adversary has answered it.
            fall = self._remembered_losses(self.incumbent).amax(1) - value
            self.incumbent = choose(fall > 0, self.decision, self.incumbent)
            descending = fall > 2.5 * enough * self.decision_rate * self.problem.decision_steps
            settled = ~descending & (self.decision_rate <= 1.01 * _DECISION_RATE)
            self.decision_rate = (self.decision_rate * torch.where(descending, 1.5, 0.6)).clamp(0.004, 0.4)
            pressing = (self.used > 0.7) | (self.multiplier <= self.least_multiplier)
            self.stalls = self.stalls + (settled & pressing & (rise <= enough))
        if not self.fixed and self.step >= self.opening:
            self._step_decision()
        elif not self.constraint.bounds_transport:
            self.decision = self.average = self.target
        return (self.stalls >= _STALLS) | (self.step >= self.budget) | ~self.finite

    def _balanced(self) -> Tensor:
        """The averaged decision, moved onto the ridge where opposite adversaries do equal harm, if it is on one."""
        if self.fixed or not (self.problem.convex and self.on_ridge.any()):
            return self.average
        found = minimize(lambda w: self._remembered_losses(w).amax(1), self.average, self.problem, self.reach, 40)
        return choose(self.on_ridge, found[0], self.average)

    def outcome(self) -> Outcome:
        decision = self._balanced()
        return Outcome(
            rows=self.rows,
            decision=decision,
            theta=self.theta,
            rival=self._worst(self.thetas, decision),
            steps=torch.full_like(self.rows, self.step),
            converged=self.stalls >= _STALLS,
            finite=self.finite,
        )
