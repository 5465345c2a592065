"""The default steps of the primal-dual loop: warm-started, free of units, and stopping by themselves.

Where a best response is cheap, the adversary opens by playing against that. It then finds which scenarios to
push across a kink of the loss, which it cannot see from a decision on the far side of them.

The constants here and in its four parts were chosen on synthetic validation contexts and on untrained decoders.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.generative import Adversary
from gdro_dist.problems.batched import BatchedProblem
from gdro_dist.problems.descent import value_and_gradient
from gdro_dist.solver.ascent import Ascent
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.decision_steps import DecisionSteps
from gdro_dist.solver.directions import Adam, Whitened
from gdro_dist.solver.memory import Memory
from gdro_dist.solver.primal_dual import Outcome, Player
from gdro_dist.solver.stopping import Stopping

_STEPS_PER_PAIRING = 24


@dataclass(frozen=True)
class _Pace:
    round: int  # ascent steps between the decision's
    opening: int
    decay: float  # the share of its move that each step keeps


_ADAM_PACE, _WHITENED_PACE = _Pace(8, 32, 0.99), _Pace(4, 12, 0.94)


@dataclass
class AdaptiveSteps(Player):
    ascent: Ascent
    memory: Memory
    decision: DecisionSteps
    stopping: Stopping
    target: Tensor  # the decision under attack
    opening: int  # ascent steps against the best response
    fixed: bool  # attack the decision and leave it unchanged

    @classmethod
    def begin(
        cls,
        batch: Batch,
        adversary: Adversary,
        constraint: Constraint,
        budget: Tensor,
        tolerance: float,
        decision: Tensor,
        opens: bool,
    ) -> "AdaptiveSteps":
        """`opens`: play against the best response first, where that is cheap."""
        problem, nominal, start = batch.problem, batch.draws.scenarios, batch.trail.start
        assert isinstance(problem, BatchedProblem)
        target = batch.nominal if batch.fixed is None else batch.fixed
        whitened = Whitened.of(adversary) if problem.cheap_response and constraint.bounds_transport else None
        direction = whitened or Adam.at(adversary.anchor)
        pace = _WHITENED_PACE if whitened else _ADAM_PACE
        opening = pace.opening if problem.cheap_response and opens else 0
        theta = adversary.anchor
        if start is not None and constraint.bounds_transport:
            theta = theta + (batch.radius / start.radius).sqrt().to(theta)[:, None] * (start.theta - theta)
            opening = min(opening, pace.round)
        if opening and not constraint.bounds_transport:  # no scale to step the decision by
            opening = int(budget.max()) + pace.round
        baseline, slopes = value_and_gradient(lambda y: problem.expected_loss(target, y), nominal)
        shape = 1.0 if batch.draws.scale is None else problem.per_decision(batch.draws.scale)
        return cls(
            rows=torch.arange(len(nominal), device=nominal.device),
            dual_steps=pace.round,
            ascent_steps=1,
            ascent=Ascent.begin(adversary, constraint, direction, theta, slopes),
            memory=Memory.begin(problem, adversary),
            decision=DecisionSteps.begin(decision, problem.decision_scale(nominal, constraint.limit) * shape),
            stopping=Stopping(budget, tolerance, problem.negligible, pace.decay, baseline, torch.zeros_like(baseline)),
            target=target if start is None else decision,
            opening=opening,
            fixed=batch.fixed is not None,
        )

    def _loss(self, outputs: Tensor) -> Tensor:
        problem, steps = self.memory.problem, self.ascent.steps
        if steps < self.opening and steps % 2:
            self.target = problem.best_response(outputs.detach().nan_to_num())
        return problem.expected_loss(self.target, outputs)

    def ascend(self) -> None:
        self.ascent.step(self._loss, self.stopping.move(self.ascent.steps))

    def update_multiplier(self) -> None:
        self.ascent.update_multiplier()

    def end_round(self) -> Tensor:
        ascent, stopping, steps = self.ascent, self.stopping, self.ascent.steps
        if steps == self.dual_steps:
            self.memory.keep_both_sides(ascent)
        if steps % _STEPS_PER_PAIRING == 0:
            ascent.constraint.refresh(ascent.outputs)
        baseline = stopping.baseline if steps > self.opening else None
        value, rise = self.memory.keep(ascent, self.decision.current, baseline)
        if steps > max(self.opening, self.dual_steps):
            enough = stopping.enough(value)
            stopping.count(self.decision.judge(self.memory, value, enough) & ascent.is_pressing() & (rise <= enough))
        if steps >= self.opening:
            if not self.fixed:
                self.decision.step(self.memory)
            self.target = self.decision.current
        elif not ascent.constraint.bounds_transport:
            self.decision.current = self.decision.average = self.target
        return stopping.passed | (steps >= stopping.budget) | ~(ascent.finite & self.decision.finite)

    def outcome(self) -> Outcome:
        decision = self.decision.average if self.fixed else self.decision.balanced(self.memory)
        return Outcome(
            rows=self.rows,
            decision=decision,
            theta=self.ascent.theta,
            rival=self.memory.thetas[self.memory.worst_slot(decision)],
            steps=torch.full_like(self.rows, self.ascent.steps),
            converged=self.stopping.passed,
            finite=self.ascent.finite & self.decision.finite,
        )
