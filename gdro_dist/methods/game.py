"""What GDRO, W2 and GAS-DRO share: set up the game, play it, and end inside the ball."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_positive
from gdro_dist.methods.base import RobustMethod, per_context
from gdro_dist.solver.adaptive import AdaptiveSteps
from gdro_dist.solver.adversary import Adversary
from gdro_dist.solver.algorithm1 import Algorithm1, Algorithm1Steps
from gdro_dist.solver.batch import Batch, Start
from gdro_dist.solver.boundary import fit_to_nominal, onto_edge
from gdro_dist.solver.constraints import Constraint
from gdro_dist.solver.primal_dual import Player, play
from gdro_dist.solver.solution import Solution, Status
from gdro_dist.tensors import as_floats, choose
from gdro_dist.transport.divergence import Divergence


@dataclass(frozen=True)
class Attack:
    """The end of a game. Both clouds are real outputs of the adversary, and inside the ball if it can be."""

    adversary: Adversary
    decision: Tensor
    theta: Tensor
    scenarios: Tensor
    runner_up: Tensor  # [B, M, D], another adversary that was found
    divergence: Divergence
    status: tuple[Status, ...]
    steps: Tensor

    def solution(self, batch: Batch, checks: dict[str, Tensor]) -> Solution:
        bounds = {"divergence_lower": self.divergence.lower, "divergence_upper": self.divergence.upper}
        return batch.solution(
            self.decision,
            self.scenarios,
            self.divergence.value,
            bounds | checks,
            status=self.status,
            steps=self.steps,
        )


@dataclass(frozen=True)
class GameMethod(RobustMethod):
    """budget: the most ascent steps, one number or one per context; rounded up to whole rounds of 8.
    tolerance: a round that gains less than this share of the adversary's total gain is a stall.
    schedule: an Algorithm1, to replace the adaptive steps with the paper's.
    """

    _: KW_ONLY
    budget: Any = 400
    tolerance: float = 0.02
    schedule: Algorithm1 | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("tolerance", self.tolerance)
        budget = as_floats(self.budget, "budget")
        if budget.ndim > 1 or not (budget.isfinite() & (budget >= 1)).all():
            raise InputError(f"budget must be at least 1 ascent step, or one per context; got {self.budget!r}.")
        if not (self.schedule is None or isinstance(self.schedule, Algorithm1)):
            raise InputError(f"schedule must be an Algorithm1 or None, got {self.schedule!r}.")

    def attack(
        self,
        batch: Batch,
        adversary: Adversary,
        constraint: Constraint,
        epsilon: Tensor | None = None,
    ) -> Attack:
        adversary, closest = fit_to_nominal(adversary, constraint)
        feasible = closest <= constraint.limit
        outcome = play(self._player(batch, adversary, constraint, batch.trail.start, epsilon))
        decision = choose(feasible, outcome.decision, batch.nominal if batch.fixed is None else batch.fixed)

        def inside(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            usable = feasible & theta.sum(1).isfinite()
            theta, cloud = onto_edge(adversary, constraint, choose(usable, theta, adversary.anchor))
            return theta, cloud, batch.problem.expected_loss(decision, cloud).nan_to_num(nan=-torch.inf)

        last, rival = inside(outcome.theta), inside(outcome.rival)
        keep = last[2] >= rival[2]
        theta, scenarios = choose(keep, last[0], rival[0]), choose(keep, last[1], rival[1])
        runner_up = choose(keep, rival[1], last[1])
        harmless = torch.maximum(last[2], rival[2]) < batch.problem.expected_loss(decision, batch.draws.scenarios)
        harmless &= closest <= 0.03 * constraint.limit
        if harmless.any():
            theta = choose(harmless, adversary.anchor, theta)
            scenarios = choose(harmless, adversary.generate(adversary.anchor), scenarios)
        batch.trail.start = Start(batch.radius, theta, decision)
        flags = zip(feasible.tolist(), outcome.finite.tolist(), outcome.converged.tolist())
        status = tuple(_status(*row) for row in flags)
        divergence = constraint.certify(adversary, theta, scenarios)
        return Attack(adversary, decision, theta, scenarios, runner_up, divergence, status, outcome.steps)

    def _player(
        self, batch: Batch, adversary: Adversary, constraint: Constraint, start: Start | None, epsilon: Tensor | None
    ) -> Player:
        if self.schedule is not None:
            return Algorithm1Steps.begin(batch, adversary, constraint, self.schedule, epsilon)
        budget = per_context("budget", self.budget, len(batch.radius)) if batch.budget is None else batch.budget
        decision = self._first_decision(batch, constraint.limit, start)
        return AdaptiveSteps.begin(batch, adversary, constraint, budget.to(batch.radius), self.tolerance, decision)

    def _first_decision(self, batch: Batch, limit: Tensor, start: Start | None) -> Tensor:
        if batch.fixed is not None:
            return batch.fixed
        exact = batch.problem.wasserstein(batch.draws.scenarios, limit)
        if exact is not None:
            return exact.decision
        return batch.nominal if start is None else start.decision


def _status(feasible: bool, finite: bool, converged: bool) -> Status:
    if not feasible:
        return Status.INFEASIBLE
    if not finite:
        return Status.NON_FINITE
    return Status.CONVERGED if converged else Status.BUDGET_EXHAUSTED
