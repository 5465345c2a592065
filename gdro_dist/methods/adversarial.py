"""What GDRO, W2 and GAS-DRO share: set up the game, play it, and end inside the ball."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.boundary import fit_to_nominal
from gdro_dist.adversaries.generative import Adversary
from gdro_dist.errors import InputError, notice, require_positive
from gdro_dist.methods.base import RobustMethod, per_context
from gdro_dist.problems.batched import BatchedProblem
from gdro_dist.problems.search import MAX_SEARCHED
from gdro_dist.solver.adaptive import AdaptiveSteps
from gdro_dist.solver.algorithm1 import Algorithm1, Algorithm1Steps
from gdro_dist.solver.batch import Batch, Start
from gdro_dist.solver.certificates import lower_bound, upper_bounds
from gdro_dist.solver.game import GameResult, by_search, by_the_loop
from gdro_dist.solver.solution import Solution
from gdro_dist.status import Status, weakest
from gdro_dist.tensors import as_floats, choose, join_rows
from gdro_dist.transport.divergence import Divergence

_IDLE = 1e-3  # an adversary that uses less of the ball than this has not moved


@dataclass(frozen=True)
class Attack:
    adversary: Adversary
    ending: GameResult
    divergence: Divergence

    def solution(self, batch: Batch, checks: dict[str, Tensor]) -> Solution:
        ending, divergence = self.ending, self.divergence
        checks = {"divergence_lower": divergence.lower, "divergence_upper": divergence.upper} | checks
        return batch.solution(
            ending.decision, ending.scenarios, divergence.value, checks, status=ending.status, steps=ending.steps
        )

    def bounds(self, batch: Batch, transport: Tensor) -> dict[str, Tensor]:
        """The bounds on the value, for a ball that lies within W₂² ≤ transport [B]."""
        ending, lower = self.ending, self.ending.lower
        if batch.draws.weights is None and (lower is None or lower.isnan().any()):
            found = lower_bound(batch, ending.decision, ending.scenarios, ending.runner_up)
            lower = found if lower is None else torch.fmax(lower, found)
        return upper_bounds(batch, ending.decision, transport) | ({} if lower is None else {"lower_bound": lower})


@dataclass(frozen=True)
class GameMethod(RobustMethod):
    """budget: the most ascent steps, one number or one per context; rounded up to whole rounds of 4 or 8.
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
        self, batch: Batch, adversary: Adversary, constraint: Constraint, epsilon: Tensor | None = None
    ) -> Attack:
        if self.schedule is not None and batch.draws.weights is not None:
            raise InputError("Algorithm1 takes equally likely scenarios. Leave out the schedule, or the weights.")
        adversary, closest = fit_to_nominal(adversary, constraint)
        budget = per_context("budget", self.budget, len(closest)) if batch.budget is None else batch.budget

        def searched(row: int) -> GameResult:
            rows = slice(row, row + 1)
            parts = batch.take(rows), adversary.take(rows), constraint.take(rows), closest[rows]
            return by_search(*parts, int(budget[row]), self.tolerance)

        if self.schedule is not None:
            player = Algorithm1Steps.begin(batch, adversary, constraint, self.schedule, epsilon)
            ending = by_the_loop(batch, adversary, constraint, closest, player)
        elif batch.runs_batched:
            assert isinstance(batch.problem, BatchedProblem)
            start = budget.to(closest), self.tolerance, _first_decision(batch, batch.problem, constraint.limit)

            def played(opens: bool) -> GameResult:
                player = AdaptiveSteps.begin(batch, adversary, constraint, *start, opens)
                return by_the_loop(batch, adversary, constraint, closest, player)

            ending = played(opens=batch.fixed is None)
            # Ascent is local: a decision that stands is also attacked from the game's own worst case.
            if batch.fixed is not None and constraint.bounds_transport and batch.problem.cheap_response:
                ending = _more_harmful(batch, ending, played(opens=True))
            # A point forecast can sit on a kink, where the ascent sees one side or nothing. The search does not.
            nominal = batch.draws.scenarios
            is_point = (nominal == nominal[:, :1]).flatten(1).all(1) & constraint.bounds_transport
            for row in is_point.nonzero()[:, 0].tolist() if batch.nominal[0].numel() <= MAX_SEARCHED else ():
                ending = _with_row(ending, row, searched(row))
        else:
            ending = join_rows([searched(row) for row in range(len(closest))])
        ending = _flag_immobile(ending, adversary, constraint)
        batch.trail.start = Start(batch.radius, ending.theta, ending.decision)
        return Attack(adversary, ending, constraint.certify(adversary, ending.theta, ending.scenarios))


def _more_harmful(batch: Batch, first: GameResult, second: GameResult) -> GameResult:
    harms = [batch.problem.expected_loss(each.decision, each.scenarios) for each in (first, second)]
    wins = harms[1] > harms[0]
    parts: dict[str, Any] = {
        name: choose(wins, getattr(second, name), getattr(first, name)) for name in ("theta", "scenarios", "steps")
    }
    status = tuple(pair[won] for won, pair in zip(wins.tolist(), zip(first.status, second.status)))
    return replace(first, **parts, status=status)


def _with_row(ending: GameResult, row: int, one: GameResult) -> GameResult:
    changes: dict[str, Any] = {"status": (*ending.status[:row], *one.status, *ending.status[row + 1 :])}
    for name in ("decision", "theta", "scenarios", "runner_up", "steps"):
        values = getattr(ending, name)
        changes[name] = torch.cat([values[:row], getattr(one, name), values[row + 1 :]])
    return replace(ending, **changes)


def _flag_immobile(ending: GameResult, adversary: Adversary, constraint: Constraint) -> GameResult:
    """An adversary that stayed put because it has no gradient has tested nothing."""
    idle = adversary.draws.distance(ending.scenarios, adversary.draws.scenarios) < _IDLE * constraint.limit
    if not idle.any() or not (stuck := idle & ~adversary.can_move()).any():
        return ending
    notice(
        f"The {type(adversary.family).__name__} family has no gradient for some contexts, so their adversary could "
        "not move. Use gd.Residual() or gd.Affine(), which need only samples."
    )
    status = tuple(weakest(own, Status.STALLED) if flag else own for own, flag in zip(ending.status, stuck.tolist()))
    return replace(ending, status=status)


def _first_decision(batch: Batch, problem: BatchedProblem, limit: Tensor) -> Tensor:
    if batch.fixed is not None:
        return batch.fixed
    exact = problem.wasserstein(batch.draws.scenarios, limit, None, batch.draws.scale)
    if exact is not None:
        return exact.decision
    if (earlier := problem.resumed(batch.nominal)) is not None:
        return earlier
    return batch.nominal if batch.trail.start is None else batch.trail.start.decision
