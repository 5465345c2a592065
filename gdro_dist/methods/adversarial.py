"""What the methods with a generative adversary share: set up the game, play it, and end inside the ball."""

import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent, fitted_to_nominal
from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.base import Adversary
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.worst_generator import worst_generators
from gdro_dist.core.errors import InputError, Positive, notice
from gdro_dist.core.status import Status, of_ranks, rank
from gdro_dist.core.tensors import as_floats, choose
from gdro_dist.methods.base import RobustMethod, per_context
from gdro_dist.problems.protocols import WarmStarted, offers
from gdro_dist.solver.algorithm1 import Algorithm1
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.checks import mixes_scenarios
from gdro_dist.solver.exchange import DECIDING, STRESS_TEST, Contest, solve_game
from gdro_dist.solver.form import Form
from gdro_dist.solver.game import Game, Played
from gdro_dist.solver.loop import play
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.wasserstein import lower_bound, upper_bounds
from gdro_dist.transport.divergence import Divergence


@dataclass(frozen=True)
class Attack:
    """A game's end. The scenarios are real outputs of the adversary, and inside the ball if it can be."""

    family: BoundFamily
    end: Played
    scenarios: Tensor
    divergence: Divergence

    def solution(self, batch: Batch, checks: dict[str, Tensor], divergence: Tensor | None = None) -> Solution:
        end, measured = self.end, self.divergence
        checks = {"divergence_lower": measured.lower, "divergence_upper": measured.upper} | checks
        divergence = measured.value if divergence is None else divergence
        status = of_ranks(end.status)
        solution = batch.solution(end.decision, self.scenarios, divergence, checks, status=status, steps=end.steps)
        generators = worst_generators(batch.problem, batch.draws, self.family.family, end.theta)
        return replace(solution, worst_generators=generators)

    def bounds(self, batch: Batch, transport: Tensor) -> dict[str, Tensor]:
        """The bounds on the value, for a ball that lies within W₂² ≤ transport [B]."""
        lower = lower_bound(batch, self.scenarios).to(transport.device, torch.float64)
        lower = lower if self.end.lower is None else torch.fmax(lower, self.end.lower)
        return upper_bounds(batch, self.end.decision, transport) | {"lower_bound": lower}


@dataclass(frozen=True)
class GameMethod(RobustMethod):
    """budget: the most ascent steps, one number or one per context; rounded up to whole rounds of 4.
    tolerance: the solve ends when neither side can gain this share of the adversary's total gain.
    schedule: an Algorithm1, to replace the default steps with the paper's.
    prove: once the rounds settle, attack the decision afresh and prove a lower bound. Without that a solve is
        faster, but on a loss of your own, or with few samples, it may stop short of the optimum, and ends `unchecked`.
    """

    _: KW_ONLY
    budget: Any = 400
    tolerance: Positive = 0.02
    schedule: Algorithm1 | None = None
    prove: bool = True
    complexity: ClassVar[int] = 4
    trains_a_generator: ClassVar[bool] = True
    starts_rough: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        budget = as_floats(self.budget, "budget")
        if budget.ndim > 1 or not (budget.isfinite() & (budget >= 1)).all():
            raise InputError(f"budget must be at least 1 ascent step, or one per context; got {self.budget!r}.")
        if not (self.schedule is None or isinstance(self.schedule, Algorithm1)):
            raise InputError(f"schedule must be an Algorithm1 or None, got {self.schedule!r}.")

    def adversary(self, batch: Batch) -> Adversary:
        """What the first decision under chance constraints is made against. The generators' clouds then replace it."""
        return batch.nominal_law()

    def attack(
        self,
        batch: Batch,
        family: BoundFamily,
        ball: Constraint,
        epsilon: Tensor | None = None,
        training: tuple[BoundFamily, Constraint] | None = None,
    ) -> Attack:
        """The game inside `ball`. The adversary is fitted on the family and ball of `training`, if there are any."""
        if self.schedule is not None and batch.draws.weights is not None:
            raise InputError("Algorithm1 takes equally likely scenarios. Leave out the schedule, or the weights.")
        if mixes_scenarios(batch.problem, batch.draws.scenarios, batch.nominal):
            batch = replace(batch, problem=copy.copy(batch.problem))
            batch.problem.cloud_size = batch.draws.scenarios.shape[1]
        family, feasible = fitted_to_nominal(batch.problem, family, ball)
        game = Game(batch, family, ball, Form.of(batch.problem, batch.nominal), self.tolerance)
        contest, problem = DECIDING if batch.fixed is None else STRESS_TEST, batch.problem
        earlier = problem.resumed(batch.nominal) if contest.resumes and offers(problem, WarmStarted) else None
        start = batch.first_decision if earlier is None else earlier
        if self.schedule is None:
            end = self._by_default_steps(game, contest, Ascent.begin(problem, *(training or (family, ball))), start)
        else:
            end = play(contest.algorithm1.begin(game, self.schedule, epsilon))
        decision = choose(feasible, end.decision, start)
        theta, cloud = game.inside(end.theta, decision) if end.scenarios is None else (end.theta, end.scenarios)
        harmless = ~feasible | (game.harm(decision, cloud) < game.harm(decision, batch.draws.scenarios))
        if harmless.any():
            anchored = family.generate(family.anchor)
            harmless &= ~feasible | (game.harm(decision, cloud) < game.harm(decision, anchored))
            theta, cloud = choose(harmless, family.anchor, theta), choose(harmless, anchored, cloud)
        status = end.status.masked_fill(~feasible, rank(Status.INFEASIBLE))
        end = replace(end, decision=decision, theta=theta, status=status)
        return Attack(family, end, cloud, ball.certify(family, theta, cloud))

    def _by_default_steps(self, game: Game, contest: Contest, ascent: Ascent, start: Tensor) -> Played:
        budget = per_context("budget", self.budget, len(start)) if game.batch.budget is None else game.batch.budget
        end = solve_game(game, contest, ascent, start, budget.to(game.batch.radius), self.prove)
        if (is_mobile := ascent.preconditioner.is_mobile).all():
            return end
        notice(
            f"The {type(game.family.family).__name__} family has no gradient for some contexts, so their adversary "
            "could not move. Use gd.Residual() or gd.Affine(), which need only samples."
        )
        return replace(end, status=torch.where(is_mobile, end.status, end.status.clamp(min=rank(Status.STALLED))))
