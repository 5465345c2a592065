"""The default steps of the primal-dual loop: warm-started, free of units, and stopping by themselves.

Ascent cannot see a kink of the loss from a decision on the far side of it. So the first steps raise something else:
the loss of the best response where that has a closed form, and otherwise the gain of the worst free moves. Either
shows which scenarios to push across.

The constants here and in its four parts were chosen on synthetic validation contexts and on untrained decoders.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import TransportBall
from gdro_dist.gradients import value_and_gradient
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, offers
from gdro_dist.solver.ascent import Ascent
from gdro_dist.solver.decision_steps import DecisionSteps
from gdro_dist.solver.directions import Adam, Whitened
from gdro_dist.solver.game import Game
from gdro_dist.solver.memory import Memory
from gdro_dist.solver.primal_dual import Outcome, PrimalDual
from gdro_dist.solver.stopping import Stopping
from gdro_dist.tensors import PerContext

_STEPS_PER_PAIRING = 24


@dataclass(frozen=True)
class _Pace:
    round: int  # ascent steps between the decision's
    opening: int
    decay: float  # the share of its move that each step keeps


_ADAM_PACE, _WHITENED_PACE = _Pace(8, 32, 0.99), _Pace(4, 12, 0.94)


@dataclass(frozen=True)
class Opening(PerContext):
    """What the first ascent steps raise, in place of the decision's loss.

    With `slopes` [B, M, D], a linear function with that gradient. Without, the loss of the best response.
    """

    slopes: Tensor | None = None
    steps: int | None = None  # by default, as many as suit the steps' direction


@dataclass
class AdaptiveSteps(PrimalDual):
    ascent: Ascent
    memory: Memory
    decision: DecisionSteps
    stopping: Stopping
    target: Tensor  # the decision under attack
    opening: Opening | None
    opening_steps: int
    fixed: bool  # attack the decision and leave it unchanged

    @classmethod
    def begin(cls, game: Game, decision: Tensor, opening: Opening | None) -> "AdaptiveSteps":
        """Unless the batch's decision is fixed, the problem must offer its step sizes."""
        batch, adversary, constraint = game.batch, game.adversary, game.constraint
        problem, draws, start = batch.problem, batch.draws, batch.trail.start
        is_transport, has_units = isinstance(constraint, TransportBall), offers(problem, KnownStepSizes)
        target = batch.nominal if batch.fixed is None else batch.fixed
        # Whitening pays where the adversary has a good opening to follow.
        whitens = is_transport and (offers(problem, ExactResponse) or not has_units)
        whitened = Whitened.of(adversary) if whitens else None
        pace = _WHITENED_PACE if whitened else _ADAM_PACE
        theta, opening_steps = adversary.anchor, (opening.steps or pace.opening) if opening else 0
        decay = pace.decay ** (pace.opening / opening.steps if opening and opening.steps else 1)
        if start is not None and is_transport and has_units:
            theta = theta + (batch.radius / start.radius).sqrt().to(theta)[:, None] * (start.theta - theta)
            opening_steps = min(opening_steps, pace.round)
        if opening and not is_transport:  # no scale to step the decision by
            opening_steps = int(game.budget.max()) + pace.round
        baseline, slopes = value_and_gradient(
            lambda y: problem.expected_loss(target, y, draws.weights), draws.scenarios
        )
        memory = Memory.begin(problem, adversary)
        if opening and opening.slopes is not None:
            slopes = opening.slopes * memory.weights[..., None]
        reach, negligible = torch.zeros_like(decision), 0.0
        if offers(problem, KnownStepSizes):
            reach, negligible = (
                problem.decision_scale(draws.scenarios, constraint.limit, draws.scale),
                problem.negligible,
            )
        return cls(
            rows=torch.arange(len(decision), device=decision.device),
            dual_steps=pace.round,
            ascent_steps=1,
            ascent=Ascent.begin(adversary, constraint, whitened or Adam.at(adversary.anchor), theta, slopes),
            memory=memory,
            decision=DecisionSteps.begin(decision, reach),
            stopping=Stopping(game.budget, game.tolerance, negligible, decay, baseline, torch.zeros_like(baseline)),
            target=target if start is None else decision,
            opening=opening,
            opening_steps=opening_steps,
            fixed=batch.fixed is not None,
        )

    def _loss(self, outputs: Tensor) -> Tensor:
        problem, steps, draws = self.memory.problem, self.ascent.steps, self.ascent.adversary.draws
        if self.opening and steps < self.opening_steps:
            if self.opening.slopes is not None:
                return draws.mean(((outputs - draws.scenarios) * self.opening.slopes).sum(2))
            if steps % 2:
                self.target = problem.best_response(outputs.detach().nan_to_num(), draws.weights)  # type: ignore[attr-defined]
        return problem.expected_loss(self.target, outputs, draws.weights)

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
        baseline = stopping.baseline if steps > self.opening_steps else None
        value, rise = self.memory.keep(ascent, self.decision.current, baseline)
        if steps > max(self.opening_steps, self.dual_steps):
            enough = stopping.enough(value)
            stopping.count(self.decision.judge(self.memory, value, enough) & ascent.is_pressing() & (rise <= enough))
        if steps >= self.opening_steps:
            if not self.fixed:
                self.decision.step(self.memory)
            self.target = self.decision.current
        elif not isinstance(ascent.constraint, TransportBall):
            self.decision.current = self.decision.average = self.target
        return stopping.passed | (steps >= stopping.budget) | ~(ascent.finite & self.decision.finite)

    def outcome(self) -> Outcome:
        decision = self.decision.average if self.fixed else self.decision.balanced(self.memory)
        return Outcome(
            decision=decision,
            theta=self.ascent.theta,
            rival=self.memory.thetas[self.memory.worst_slot(decision)],
            steps=torch.full_like(self.rows, self.ascent.steps),
            converged=self.stopping.passed,
            finite=self.ascent.finite & self.decision.finite,
        )
