"""The decision's steps in the primal-dual loop: projected Adam against the worst remembered adversary."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.gradients import adam_direction, value_and_gradient
from gdro_dist.problems.protocols import KnownStepSizes, is_convex, offers
from gdro_dist.solver.descent import anneal
from gdro_dist.solver.memory import Memory
from gdro_dist.tensors import PerContext, choose, flat, per_row

_BETAS = (0.5, 0.95)
_FIRST_RATE, _RATE_RANGE = 0.04, (0.004, 0.4)  # shares of the decision's reach
_FASTER, _SLOWER = 1.5, 0.6
_WORTHWHILE = 2.5  # the gain, per unit of step and of the stopping tolerance, at which the rate grows
_BALANCING_STEPS = 40


def _units(memory: Memory) -> KnownStepSizes:
    assert offers(memory.problem, KnownStepSizes)
    return memory.problem


@dataclass
class DecisionSteps(PerContext):
    current: Tensor
    average: Tensor
    incumbent: Tensor  # the best decision of the earlier rounds
    reach: Tensor  # the decision's scale
    rate: Tensor
    mean: Tensor  # Adam's moments
    power: Tensor
    finite: Tensor
    steps: int = 0

    @classmethod
    def begin(cls, decision: Tensor, reach: Tensor) -> "DecisionSteps":
        rate, zero = decision.new_full((len(decision),), _FIRST_RATE), torch.zeros_like(decision)
        return cls(decision, decision, decision, reach.expand_as(decision), rate, zero, zero.clone(), rate > 0)

    def step(self, memory: Memory) -> None:
        problem, rate, units = memory.problem, per_row(self.rate, self.current) * self.reach, _units(memory)
        for _ in range(units.decision_steps):
            self.steps += 1
            worst = memory.clouds[memory.worst_slot(self.current)]
            gradient = value_and_gradient(lambda w: problem.expected_loss(w, worst, memory.weights), self.current)[1]  # noqa: B023
            squares = units.pool(gradient.square())
            direction = adam_direction(gradient, squares, self.mean, self.power, self.steps, _BETAS)
            moved = problem.project(self.current - rate * direction)
            self.finite &= flat(moved).isfinite().all(1)
            self.current = choose(self.finite, moved, self.current)
            share = max(4 / (self.steps + 3), 1 / units.decision_steps)  # an average that leans to the late steps
            self.average = torch.lerp(self.average, self.current, share)

    def judge(self, memory: Memory, value: Tensor, enough: Tensor) -> Tensor:
        """Adapt the rate to the last move, now that the adversary has answered it with `value`. True if settled."""
        fall = memory.worst_loss(self.incumbent) - value
        self.incumbent = choose(fall > 0, self.current, self.incumbent)
        descending = fall > _WORTHWHILE * enough * self.rate * getattr(memory.problem, "decision_steps", 1)
        settled = ~descending & (self.rate <= 1.01 * _FIRST_RATE)
        self.rate = (self.rate * torch.where(descending, _FASTER, _SLOWER)).clamp(*_RATE_RANGE)
        return settled

    def balanced(self, memory: Memory) -> Tensor:
        """The average, moved onto the ridge where opposite adversaries do equal harm, if it is on one."""
        if not (is_convex(memory.problem) and memory.on_ridge.any()):
            return self.average
        found = anneal(
            memory.worst_loss, self.average, memory.problem.project, _units(memory).pool, self.reach, _BALANCING_STEPS
        )
        return choose(memory.on_ridge, found, self.average)
