"""The decision and the worst case over a Wasserstein ball, for a problem that has no closed form."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Effort
from gdro_dist.adversaries.free_points import FreePoints
from gdro_dist.errors import notice
from gdro_dist.generators.draws import Draws
from gdro_dist.precision import wide
from gdro_dist.problems.protocols import WassersteinAnswer, WassersteinDual, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.checks import check_scenarios_apart
from gdro_dist.solver.cutting_plane.finish import Goal
from gdro_dist.solver.minimise import minimise
from gdro_dist.status import Status, weakest
from gdro_dist.tensors import join_rows, per_row, take_rows

_GUIDE = Goal(tolerance=3e-3, quiet=True)  # a guess for another search, which is itself less exact than this
_PARTING = 0.1  # of √radius


def closed_form(batch: Batch, radius: Tensor, decision: Tensor | None) -> WassersteinAnswer | None:
    """The problem's own dual, where it has one for a ball of this shape."""
    problem, draws = batch.problem, batch.draws
    if not offers(problem, WassersteinDual) or draws.roots is not None or draws.holds_some_fixed:
        return None
    weights = {} if draws.weights is None else {"weights": draws.weights}
    return problem.wasserstein(draws.scenarios, radius, decision, draws.scale, **weights)


@dataclass(frozen=True)
class WorstLaw:
    response: BestResponse  # its `value` is the loss under the worst law found
    scenarios: Tensor  # [B, M, D], whole scenarios that do most of that harm
    steps: Tensor


def over_all_laws(batch: Batch, tolerance: float, proves: bool) -> WorstLaw:
    """`tolerance` is the gap to stop at, as a share of the adversary's gain."""
    decision = batch.nominal if batch.fixed is None else batch.fixed
    check_scenarios_apart(batch.problem, batch.draws.scenarios, decision)
    whole = FreePoints.around(batch.problem, batch.draws, batch.radius).precise().grows_too_fast(decision.double())
    found, again, whole = _attempt(batch, decision, whole, Goal(tolerance, proves=proves, rechecks=False))
    if len(rows := again.nonzero()[:, 0]):
        second, _, whole[rows] = _attempt(batch.take(rows), decision[rows], whole[rows], Goal(tolerance))
        found = join_rows([found, second])
        order = torch.arange(len(again), device=rows.device).index_put(
            (rows,), len(again) + torch.arange(len(rows)).to(rows)
        )
        found = take_rows(found, order)
    if whole.any():
        notice(
            "The loss grows faster than the squared distance, so its worst case over W2's ball is infinite. The result "
            "is for moves of whole scenarios. Set outcome_floor and outcome_ceiling, or use GDRO or KL."
        )
    return found


def _attempt(batch: Batch, start: Tensor, whole: Tensor, goal: Goal) -> tuple[WorstLaw, Tensor, Tensor]:
    """A solve and a thorough attack on its answer. Also which contexts [B] need another, and `whole` moves."""

    def adversary() -> FreePoints:
        return FreePoints.around(batch.problem, batch.draws, batch.radius, whole if whole.any() else None)

    found = minimise(adversary(), start, goal) if batch.fixed is None else BestResponse.of(start)
    last, decision = adversary().precise(), found.decision.double()
    # How fast the loss grows depends on the decision: at 0 it may not grow at all.
    endless = whole | last.grows_too_fast(decision)
    harm = last.respond(decision, Effort.THOROUGH)
    value, known = wide(harm.value), found.value.where(found.seems_convex, torch.nan)
    # At a decision of about 0, where the loss vanishes, the spread is no unit. The proved gap then is.
    allowed = torch.fmax(2 * goal.tolerance * wide(harm.spread), known - found.lower) + 1e-10 * known.abs()
    missed = value - known > allowed
    status = tuple(
        weakest(
            own, *[Status.STALLED] * was_missed, *[Status.UNBOUNDED] * is_endless, *[Status.NON_FINITE] * (not finite)
        )
        for own, was_missed, is_endless, finite in zip(
            found.status, missed.tolist(), endless.tolist(), last.finite.tolist()
        )
    )
    scenarios = last.cloud(last.whole_moves(decision)).to(batch.draws.scenarios)
    steps = torch.full_like(whole, last.climbs, dtype=torch.long)
    worst = WorstLaw(replace(found, status=status, value=torch.fmax(value, known)), scenarios, steps)
    return worst, missed.to(whole.device) | (endless & ~whole), endless


def _whole_scenarios(batch: Batch, radius: Tensor) -> FreePoints:
    return FreePoints.around(batch.problem, batch.draws, radius, torch.ones_like(radius, dtype=torch.bool))


def free_decision(batch: Batch, radius: Tensor, start: Tensor) -> BestResponse:
    """The best decision against free moves of whole scenarios, which no family of generators can exceed."""
    return minimise(_whole_scenarios(batch, radius), start, _GUIDE)


def free_slopes(batch: Batch, radius: Tensor, decision: Tensor) -> Tensor:
    """The loss's gradient [B, M, D] along each scenario's worst free move against `decision`, up to a factor."""
    draws = batch.draws
    if draws.is_point is not None and draws.is_point.any():  # equal points go in the order of Residual's noise
        noise = draws.units.displacement(draws.normal(*draws.scenarios.shape[1:]).sigmoid())
        parted = draws.scenarios + _PARTING * per_row(radius.sqrt(), noise) * noise * draws.is_point
        batch = replace(batch, draws=replace(draws, scenarios=parted))
    adversary = _whole_scenarios(batch, radius)
    adversary.respond(decision)
    return _as_gradient(batch.draws, adversary.whole_moves(decision))


def _as_gradient(draws: Draws, slopes: Tensor) -> Tensor:
    """Slopes in the ball's units, as slopes in the outcomes'. That is the transpose of `measured`."""
    with torch.enable_grad():
        outcomes = torch.zeros_like(slopes).requires_grad_()
        return torch.autograd.grad((draws.measured(outcomes) * slopes).sum(), outcomes)[0]
