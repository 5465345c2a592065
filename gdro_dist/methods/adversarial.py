"""What GDRO, W2 and GAS-DRO share: set up the game, play it, and end inside the ball."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from gdro_dist.adversaries.balls import Constraint, TransportBall
from gdro_dist.adversaries.base import Adversary
from gdro_dist.adversaries.boundary import fit_to_nominal
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.errors import InputError, notice, require_positive
from gdro_dist.methods.base import RobustMethod, per_context
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, WarmStarted, is_convex, offers
from gdro_dist.solver.adaptive import AdaptiveSteps, Opening
from gdro_dist.solver.algorithm1 import Algorithm1, Algorithm1Steps
from gdro_dist.solver.batch import Batch, PathPoint
from gdro_dist.solver.certificates import lower_bound, upper_bounds
from gdro_dist.solver.cutting_plane.finish import MAX_DENSE
from gdro_dist.solver.exchange import by_exchange
from gdro_dist.solver.game import Game, GameResult
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.wasserstein import closed_form
from gdro_dist.status import Status, weakest
from gdro_dist.tensors import as_floats
from gdro_dist.transport.divergence import Divergence

_IDLE = 1e-3  # an adversary that uses less of the ball than this has not moved


@dataclass(frozen=True)
class Attack:
    adversary: BoundFamily
    result: GameResult
    divergence: Divergence

    def solution(self, batch: Batch, checks: dict[str, Tensor]) -> Solution:
        result, divergence = self.result, self.divergence
        checks = {"divergence_lower": divergence.lower, "divergence_upper": divergence.upper} | checks
        return batch.solution(
            result.decision, result.scenarios, divergence.value, checks, status=result.status, steps=result.steps
        )

    def bounds(self, batch: Batch, transport: Tensor) -> dict[str, Tensor]:
        """The bounds on the value, for a ball that lies within W₂² ≤ transport [B]."""
        result, lower = self.result, self.result.lower
        lower = lower_bound(batch, result.decision, result.scenarios, result.runner_up) if lower is None else lower
        return upper_bounds(batch, result.decision, transport) | {"lower_bound": lower}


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
    complexity: ClassVar[int] = 4
    trains_a_generator: ClassVar[bool] = True
    starts_rough: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("tolerance", self.tolerance)
        budget = as_floats(self.budget, "budget")
        if budget.ndim > 1 or not (budget.isfinite() & (budget >= 1)).all():
            raise InputError(f"budget must be at least 1 ascent step, or one per context; got {self.budget!r}.")
        if not (self.schedule is None or isinstance(self.schedule, Algorithm1)):
            raise InputError(f"schedule must be an Algorithm1 or None, got {self.schedule!r}.")

    def adversary(self, batch: Batch) -> Adversary:
        """What the first decision under chance constraints is made against. The generators' clouds then replace it."""
        return FixedPoints.nominal(batch.problem, batch.draws.scenarios, batch.draws.weights)

    def attack(
        self, batch: Batch, adversary: BoundFamily, constraint: Constraint, epsilon: Tensor | None = None
    ) -> Attack:
        if self.schedule is not None and batch.draws.weights is not None:
            raise InputError("Algorithm1 takes equally likely scenarios. Leave out the schedule, or the weights.")
        adversary, closest = fit_to_nominal(adversary, constraint)
        budget = per_context("budget", self.budget, len(closest)) if batch.budget is None else batch.budget

        game = Game(batch, adversary, constraint, closest, budget.to(closest), self.tolerance)
        if self.schedule is not None:
            result = game.played(Algorithm1Steps.begin(batch, adversary, constraint, self.schedule, epsilon))
        else:
            result = _in_known_units(game) if offers(batch.problem, KnownStepSizes) else by_exchange(game)
        result = _flag_immobile(result, adversary, constraint)
        batch.trail.start = PathPoint(batch.radius, result.theta, result.decision)
        return Attack(adversary, result, constraint.certify(adversary, result.theta, result.scenarios))


def _in_known_units(game: Game) -> GameResult:
    """The decision takes its own steps between the adversary's."""
    batch, is_transport = game.batch, isinstance(game.constraint, TransportBall)
    opening = Opening() if offers(batch.problem, ExactResponse) else None
    decision = _first_decision(batch, game.constraint.limit)
    result = game.played(AdaptiveSteps.begin(game, decision, opening if batch.fixed is None else None))
    # Ascent is local: a decision that stands is also attacked from the game's own worst case.
    if batch.fixed is not None and is_transport and opening:
        result = game.more_harmful(result, game.played(AdaptiveSteps.begin(game, decision, opening)))
    # A point forecast can sit on a kink, where the ascent sees one side or nothing. The exchange method sees both.
    nominal = batch.draws.scenarios
    if is_transport and is_convex(batch.problem) and decision[0].numel() <= MAX_DENSE:
        rows = (nominal == nominal[:, :1]).flatten(1).all(1).nonzero()[:, 0]
        result = result.with_rows(rows, by_exchange(game.take(rows))) if len(rows) else result
    return result


def _flag_immobile(result: GameResult, adversary: BoundFamily, constraint: Constraint) -> GameResult:
    """An adversary that stayed put because it has no gradient has tested nothing."""
    idle = adversary.draws.distance(result.scenarios, adversary.draws.scenarios) < _IDLE * constraint.limit
    if not idle.any() or not (stuck := idle & ~adversary.can_move()).any():
        return result
    notice(
        f"The {type(adversary.family).__name__} family has no gradient for some contexts, so their adversary could "
        "not move. Use gd.Residual() or gd.Affine(), which need only samples."
    )
    status = tuple(weakest(own, Status.STALLED) if flag else own for own, flag in zip(result.status, stuck.tolist()))
    return replace(result, status=status)


def _first_decision(batch: Batch, limit: Tensor) -> Tensor:
    if batch.fixed is not None:
        return batch.fixed
    if (exact := closed_form(batch, limit, None)) is not None:
        return exact.decision
    if offers(batch.problem, WarmStarted) and (earlier := batch.problem.resumed(batch.nominal)) is not None:
        return earlier
    return batch.nominal if batch.trail.start is None else batch.trail.start.decision
