"""What the methods with a generative adversary share: set up the game, play it, and end inside the ball."""

import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import AmbiguitySet
from gdro_dist.adversaries.base import Oracle
from gdro_dist.adversaries.context_shift import ContextShift
from gdro_dist.adversaries.families import Family, FreeMoves, LatentShift, Weights
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.gradient_ascent import GradientAscent, fitted_to_nominal
from gdro_dist.adversaries.heads import Affine, is_head
from gdro_dist.adversaries.regression_ascent import RegressionAscent
from gdro_dist.adversaries.worst_generator import worst_generators
from gdro_dist.core.errors import InputError, Positive, notice
from gdro_dist.core.status import Status, of_ranks, rank
from gdro_dist.core.tensors import as_floats, choose
from gdro_dist.generators.draws import Needs
from gdro_dist.methods.base import RobustMethod, per_context
from gdro_dist.problems.protocols import OwnSearch, offers
from gdro_dist.solver.algorithm1 import Algorithm1, Algorithm1Ascent, Algorithm1Steps
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.game import Game, Played
from gdro_dist.solver.loop import iterate
from gdro_dist.solver.mobility import leaves_an_output
from gdro_dist.solver.paths import solve_game
from gdro_dist.solver.probes import mixes_scenarios
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.wasserstein import lower_bound, upper_bounds
from gdro_dist.transport.divergence import Divergence

_AUDIT_DRAWS, _MOST_SETS = 4096, 16


@dataclass(frozen=True)
class Attack:
    """A game's end. The scenarios are real outputs of the adversary, and inside the ball if it can be."""

    family: BoundFamily
    end: Played
    scenarios: Tensor
    divergence: Divergence
    is_anchored: bool  # the family holds the nominal model itself, and was not only fitted to it

    def solution(
        self, batch: Batch, checks: dict[str, Tensor], divergence: Tensor | None = None, epsilon: Tensor | None = None
    ) -> Solution:
        """With an `epsilon` [B], the ball is a Sinkhorn one, and the audit holds the generator inside it."""
        end, measured = self.end, self.divergence
        checks = {"divergence_lower": measured.lower, "divergence_upper": measured.upper} | checks
        divergence = measured.value if divergence is None else divergence
        status = of_ranks(end.status)
        solution = batch.solution(end.decision, self.scenarios, divergence, checks, status=status, steps=end.steps)
        draws, anchor = replace(batch.draws, knots=self.family.draws.knots), self.family.anchor
        own = {"theta": end.theta, "epsilon": epsilon, "anchor": None if self.is_anchored else anchor}
        generators = worst_generators(batch.problem, draws, self.family.family, **own)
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
    prove: whether to attack the decision afresh and prove its bounds, context by context. By default that is done only
        where the batched rounds cannot confirm their own answer. False skips it even there, and the status is then
        `unchecked`.
    """

    _: KW_ONLY
    budget: Any = 400
    tolerance: Positive = 0.02
    schedule: Algorithm1 | None = None
    prove: bool | None = None
    complexity: ClassVar[int] = 4
    trains_a_generator: ClassVar[bool] = True
    starts_rough: ClassVar[bool] = True
    _needs: ClassVar[Needs] = Needs(support=True)
    _working_clouds: ClassVar[int] = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        budget = as_floats(self.budget, "budget")
        if budget.ndim > 1 or not (budget.isfinite() & (budget >= 1)).all():
            raise InputError(f"budget must be at least 1 ascent step, or one per context; got {self.budget!r}.")
        if not (self.schedule is None or isinstance(self.schedule, Algorithm1)):
            raise InputError(f"schedule must be an Algorithm1 or None, got {self.schedule!r}.")

    @property
    def _audit_sets(self) -> int:
        """A generator claims its radius too, which a few draws in the tails decide."""
        return min(-(-_AUDIT_DRAWS // self.samples), _MOST_SETS) if self.trains_a_generator else super()._audit_sets

    def _wants_bounds(self, batch: Batch, family: Family) -> bool:
        """The default solve of a sampler computes none."""
        is_quick = self.prove is None and self.schedule is None and is_head(family) and batch.can_settle
        return not (is_quick or self.prove is False or batch.decisions_only)

    def adversary(self, batch: Batch) -> Oracle:
        """What the first decision under chance constraints is made against. The generators' clouds then replace it."""
        return batch.nominal_law()

    def attack(self, batch: Batch, family: BoundFamily, ball: AmbiguitySet, epsilon: Tensor | None = None) -> Attack:
        """The game inside `ball`."""
        if self.schedule is not None and batch.draws.weights is not None:
            raise InputError("Algorithm1 takes equally likely scenarios. Leave out the schedule, or the weights.")
        batch = replace(batch, draws=replace(batch.draws, fresh=None))  # which only the audit may see
        if mixes_scenarios(batch.problem, batch.draws.scenarios, batch.nominal):
            batch = replace(batch, problem=copy.copy(batch.problem))
            batch.problem.cloud_size = batch.draws.scenarios.shape[1]
        first_anchor, feasible = family.anchor, torch.ones_like(batch.radius, dtype=torch.bool)
        if not is_head(family.family):
            family, feasible = fitted_to_nominal(batch.problem, family, ball)
        game = Game(batch, family, ball, Structure.of(batch.problem, batch.nominal), self.tolerance)
        start = batch.first_decision
        if offers(batch.problem, OwnSearch):
            game = replace(game, negligible=batch.problem.negligible_share())
            start = batch.problem.game_start(start) if batch.fixed is None else start
        if self.schedule is None:
            end = self._by_default_steps(game, start)
        else:
            steps = Algorithm1Steps if batch.fixed is None else Algorithm1Ascent
            end = iterate(steps.begin(game, self.schedule, epsilon))
        decision = choose(feasible, end.decision, start)
        theta, cloud = game.inside(end.theta, decision) if end.scenarios is None else (end.theta, end.scenarios)
        harmless = ~feasible | (game.harm(decision, cloud) < game.harm(decision, batch.draws.scenarios))
        if harmless.any():
            anchored = family.generate(family.anchor)
            harmless &= ~feasible | (game.harm(decision, cloud) < game.harm(decision, anchored))
            theta, cloud = choose(harmless, family.anchor, theta), choose(harmless, anchored, cloud)
        status = end.status.masked_fill(~feasible, rank(Status.INFEASIBLE))
        moves_every_output = is_head(family.family) or isinstance(family.family, FreeMoves)
        if not moves_every_output and (is_stuck := leaves_an_output(game, decision, cloud) & feasible).any():
            notice(
                f"The {type(family.family).__name__} family has no gradient in an output that the loss depends on, so "
                "the worst case is understated and the status is `stalled`. Use gd.Residual(), which needs none."
            )
            status = torch.where(is_stuck, status.clamp(min=rank(Status.STALLED)), status)
        if (
            isinstance(family.family, Affine | Weights | LatentShift | ContextShift)
            and batch.draws.is_point is not None
        ):
            is_rigid = batch.draws.is_point.all(2).flatten() & (batch.radius > 0)
            if is_rigid.any():
                notice(
                    f"The model gives a point forecast, which the {type(family.family).__name__} family may shift but "
                    "not spread. So the worst case is understated and the status is `stalled`. Use gd.Residual()."
                )
                status = torch.where(is_rigid, status.clamp(min=rank(Status.STALLED)), status)
        end = replace(end, decision=decision, theta=theta, status=status)
        return Attack(family, end, cloud, ball.certify(family, theta, cloud), family.anchor is first_anchor)

    def _by_default_steps(self, game: Game, start: Tensor) -> Played:
        budget = per_context("budget", self.budget, len(start)) if game.batch.budget is None else game.batch.budget
        kind = RegressionAscent if is_head(game.family.family) else GradientAscent
        ascent = kind.begin(game.batch.problem, game.family, game.ball)
        return solve_game(game, ascent, start, budget.to(game.batch.radius), self.prove)
