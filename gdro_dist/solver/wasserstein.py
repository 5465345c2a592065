"""The decision and the worst case over a Wasserstein ball, and the bounds that such a ball gives a solution."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.atoms import FEW_COORDINATES, Atoms, is_infinite
from gdro_dist.adversaries.base import Effort
from gdro_dist.adversaries.free_points import FreePoints
from gdro_dist.core.errors import notice
from gdro_dist.core.precision import wide
from gdro_dist.core.status import Status, flagged
from gdro_dist.core.tensors import per_row, with_rows_replaced
from gdro_dist.problems.protocols import ExactResponse, Lipschitz, WassersteinAnswer, WassersteinDual, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.problems.support import support_of
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.checks import check_scenarios_apart
from gdro_dist.solver.cutting_plane.finish import Goal
from gdro_dist.solver.minimise import best_responses
from gdro_dist.solver.solution import Solution

_MISSED = 5  # in tolerances: what the check must gain for the solve to be done again
_PARTING = 0.1  # of √radius


def closed_form(batch: Batch, radius: Tensor, decision: Tensor | None) -> WassersteinAnswer | None:
    """The problem's own dual, where it has one for a ball of this shape."""
    problem, draws = batch.problem, batch.draws
    support = support_of(problem, draws.scenarios)
    is_round = draws.roots is None and not draws.holds_some_fixed and support.is_box and support.ceiling is None
    if not offers(problem, WassersteinDual) or not is_round:
        return None
    weights = {} if draws.weights is None else {"weights": draws.weights}
    return problem.wasserstein(draws.scenarios, radius, decision, draws.scale, **weights)


@dataclass(frozen=True)
class WorstLaw:
    response: BestResponse  # its `value` is the loss under the worst law found
    scenarios: Tensor  # [B, M, D], whole scenarios that do most of that harm
    steps: Tensor

    def solution(self, batch: Batch, scenarios: Tensor, cost: Tensor, checks: dict[str, Tensor]) -> Solution:
        best = self.response
        if Status.UNBOUNDED in best.status and best.value.isfinite().any():
            notice(
                "The loss outgrows the cost of moving, or has a pole, so its worst case over the ball is infinite and "
                "the result is only a lower bound. Give a support, or use GDRO or KL."
            )
        checks = checks | {"divergence_upper": cost, "lower_bound": best.lower}
        ends: dict[str, Any] = {"worst_case_loss": best.value.to(cost), "status": best.status, "steps": self.steps}
        return batch.solution(best.decision, scenarios, cost, checks, **ends)


def has_rows(batch: Batch) -> bool:
    """Whether the support is more than a box in the ball's own axes."""
    support = support_of(batch.problem, batch.draws.scenarios)
    is_boxed = support.floor is not None or support.ceiling is not None
    return not support.is_box or (is_boxed and batch.draws.roots is not None)


def squared_atoms(batch: Batch) -> Atoms:
    return Atoms.around(batch.problem, batch.draws, batch.radius)


def over_atoms(batch: Batch, atoms: Callable[[Batch], Atoms], tolerance: float) -> WorstLaw:
    """For a ball of any norm and a loss of any shape. `tolerance` is the gap to stop at, as a share of the gain."""
    start = batch.first_decision
    check_scenarios_apart(batch.problem, batch.draws.scenarios, start)
    endless = is_infinite(atoms(batch).precise(), start.double())
    worst = _attempt(batch, lambda: atoms(batch), Goal(tolerance, proves=not endless.all()))[0]
    if len(rows := (endless & ~worst.response.value.to(start).isfinite()).nonzero()[:, 0]):  # the search overflowed
        part = batch.take(rows)
        nominal = wide(part.problem.expected_loss(start[rows], part.draws.scenarios, part.draws.weights))
        response = replace(BestResponse.of(start[rows]), value=nominal)
        worst = with_rows_replaced(worst, rows, WorstLaw(response, part.draws.scenarios, worst.steps[rows]))
    return _unbounded_where(is_infinite(atoms(batch).precise(), worst.response.decision.double()) | endless, worst)


def over_all_laws(batch: Batch, tolerance: float, proves: bool) -> WorstLaw:
    """For W2's ball. The quick adversary that follows slopes decides, and one that also leaps checks its answer."""
    start, checker = batch.first_decision, squared_atoms(batch).precise()
    check_scenarios_apart(batch.problem, batch.draws.scenarios, start)
    whole = is_infinite(checker, start.double())

    def attempt(rows: Any, goal: Goal) -> tuple[WorstLaw, Tensor]:
        part, limited = batch.take(rows), whole[rows] if whole[rows].any() else None
        adversary = functools.partial(FreePoints.around, part.problem, part.draws, part.radius, limited)
        return _attempt(part, adversary, goal)

    worst, again = attempt(slice(None), Goal(tolerance, proves=proves, rechecks=False))
    if batch.fixed is None:  # how fast the loss grows depends on the decision: at 0 it may not grow at all
        endless = is_infinite(checker, worst.response.decision.double())
        again, whole = again | (endless & ~whole), whole | endless
    if len(rows := again.nonzero()[:, 0]):
        worst = with_rows_replaced(worst, rows, attempt(rows, Goal(tolerance))[0])
    if proves:
        with contextlib.suppress(RuntimeError, IndexError, ValueError):  # the loss may refuse outcomes far out
            decision = worst.response.decision.double()
            leaps = batch.draws.scenarios.shape[2] <= FEW_COORDINATES or checker.bends_down(decision)
            harm = checker.respond(decision, Effort.THOROUGH if leaps else Effort.NORMAL)
            missed = wide(harm.value) - worst.response.value > _MISSED * tolerance * wide(harm.spread)
            if len(rows := (missed.to(whole.device) & ~whole).nonzero()[:, 0]):
                worst = with_rows_replaced(worst, rows, over_atoms(batch.take(rows), squared_atoms, tolerance))
    return _unbounded_where(whole, worst)


def _unbounded_where(endless: Tensor, worst: WorstLaw) -> WorstLaw:
    status = tuple(Status.UNBOUNDED if flag else old for old, flag in zip(worst.response.status, endless.tolist()))
    return replace(worst, response=replace(worst.response, status=status))


def _attempt(batch: Batch, adversary: Callable[[], FreePoints | Atoms], goal: Goal) -> tuple[WorstLaw, Tensor]:
    """A solve and a thorough attack on its answer. Also in which contexts [B] the attack found more."""
    reply = batch.best_against(adversary(), goal)
    last, decision = adversary().precise(), reply.decision.double()
    harm = last.respond(decision, Effort.THOROUGH)
    value, known = wide(harm.value), reply.value.where(reply.seems_convex, torch.nan)
    # At a decision of about 0, where the loss vanishes, the spread is no unit. The proved gap then is.
    allowed = torch.fmax(2 * goal.tolerance * wide(harm.spread), known - reply.lower) + 1e-10 * known.abs()
    missed = value - known > allowed
    status = flagged(flagged(reply.status, missed, Status.STALLED), ~last.finite, Status.NON_FINITE)
    scenarios = last.whole_scenarios(decision).to(batch.draws.scenarios)
    steps = torch.full_like(batch.radius, last.climbs, dtype=torch.long)
    worst = WorstLaw(replace(reply, status=status, value=torch.fmax(value, known)), scenarios, steps)
    return worst, missed.to(steps.device)


def free_moves(batch: Batch, radius: Tensor, decision: Tensor, order: Tensor | None = None) -> Tensor:
    """Each scenario's worst move [B, M, D] against `decision`, when all move freely and whole.

    Where a coordinate is constant, the scenarios are first parted a little by their `order` [B, M, D], from 0 to 1.
    """
    draws = batch.draws
    if order is not None and draws.is_point is not None:
        noise = _PARTING * per_row(radius.sqrt(), order) * draws.units.displacement(order)
        batch = replace(batch, draws=replace(draws, scenarios=draws.scenarios + noise * draws.is_point))
    if (exact := closed_form(batch, radius, decision)) is not None:
        return exact.scenarios - batch.draws.scenarios
    with contextlib.suppress(RuntimeError, IndexError, ValueError):  # the loss may refuse outcomes far out
        atoms = Atoms.around(batch.problem, batch.draws, radius)
        if batch.problem.cloud_size is None and atoms.bends_down(decision):
            atoms.respond(decision, Effort.THOROUGH)
            return atoms.whole_scenarios(decision) - atoms.points
    adversary = FreePoints.around(batch.problem, batch.draws, radius, torch.ones_like(radius, dtype=torch.bool))
    adversary.respond(decision)
    return draws.units.displacement(adversary.whole_moves(decision))


def upper_bounds(batch: Batch, decision: Tensor, transport: Tensor, exact: Tensor | None = None) -> dict[str, Tensor]:
    """The Certificate's upper bounds, for adversaries that all lie within W₂² ≤ transport [B].

    `exact` is the worst loss of `decision` over that whole ball, if the caller has it already.
    """
    problem, draws, bounds = batch.problem, batch.draws, {}
    constant = problem.lipschitz(draws.scenarios, draws.scale) if offers(problem, Lipschitz) else None
    if constant is not None:
        if draws.roots is not None:
            constant = constant * torch.linalg.matrix_norm(draws.roots[:, 0].cpu(), 2).to(constant)
        nominal = batch.problem.expected_loss(decision, draws.scenarios, draws.weights)
        bounds["lipschitz_bound"] = bounds["upper_bound"] = nominal + constant * transport.sqrt()
    if exact is None and (answer := closed_form(batch, transport, decision)) is not None:
        exact = answer.value
    if exact is not None:
        bounds["upper_bound"] = torch.minimum(exact, bounds.get("upper_bound", exact))
    return {name: bound + 8 * torch.finfo(bound.dtype).eps * bound.abs() for name, bound in bounds.items()}


def lower_bound(batch: Batch, worst: Tensor) -> Tensor:
    """The least loss [B] against a cloud in the ball, which no robust decision can beat, if that has a closed form."""
    if not offers(batch.problem, ExactResponse):
        return torch.full((len(worst),), torch.nan)
    return best_responses(batch.problem, worst, batch.draws.weights)[0].lower
