"""The decision and the worst case over a Wasserstein ball, and the bounds that such a ball gives a solution.

The oracle's quick answers lead the decision: by batched descent on a sampler's draws, and otherwise by cutting planes.
Its thorough search then attacks that decision. A context stands if the attack finds hardly more than was known.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.growth import is_infinite
from gdro_dist.adversaries.lipschitz import LipschitzOracle
from gdro_dist.adversaries.wasserstein import WassersteinOracle
from gdro_dist.core.errors import notice
from gdro_dist.core.precision import wide
from gdro_dist.core.status import Status, flagged, of_ranks, rank, ranks, verdict
from gdro_dist.core.tensors import PerContext, per_row, with_rows_replaced
from gdro_dist.problems.protocols import ExactResponse, Lipschitz, WassersteinAnswer, WassersteinDual, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.problems.support import support_of
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.checks import check_scenarios_apart
from gdro_dist.solver.minimise import best_responses, minimise
from gdro_dist.solver.settling import settle
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.tolerance import Aim, Tolerance

_PROVED_MISS = 2  # in gaps: what the last attack may add to the value that the cutting planes ended on
_SETTLING_GAPS = 10  # batched descent stops once no step promises so many gaps
_SETTLED_MISS = 0.05  # of the adversary's gain: what it may add after batched descent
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
class WorstLaw(PerContext):
    response: BestResponse  # its `value` is the loss under the worst law found
    scenarios: Tensor  # [B, M, D], whole scenarios that do most of that harm
    steps: Tensor  # [B], the oracle's rounds

    def solution(self, batch: Batch, scenarios: Tensor, cost: Tensor, checks: dict[str, Tensor]) -> Solution:
        best = self.response
        if Status.UNBOUNDED in best.status and best.value.isfinite().any():
            notice(
                "The loss outgrows the cost of moving, or has a pole, so its worst case over the ball is infinite and "
                "the result is only a lower bound. Give a support, or use GDRO or KL."
            )
        return batch.solution(
            best.decision,
            scenarios,
            cost,
            checks | {"divergence_upper": cost, "lower_bound": best.lower},
            worst_case_loss=best.value.to(cost),
            status=best.status,
            steps=self.steps,
        )


def _attacked(oracle: WassersteinOracle, reply: BestResponse, miss: float) -> WorstLaw:
    """After a thorough search. It is `stalled` where that adds over the share `miss` of the gain to a known value."""
    cut = oracle.search(reply.decision.to(oracle.points))
    value, known = wide(cut.value), reply.value.where(reply.seems_convex, torch.nan)
    # At a decision of about 0, where the loss vanishes, the gain is no unit. The proved gap then is.
    allowed = torch.fmax(miss * wide(cut.spread), known - reply.lower) + 1e-10 * known.abs()
    status = ranks(reply.status).maximum(verdict(~(value - known > allowed), is_finite=value.isfinite()))
    reply = replace(reply, status=of_ranks(status), value=torch.fmax(value, known))
    steps = torch.full_like(oracle.radius, oracle.rounds, dtype=torch.long)
    return WorstLaw(reply, oracle.whole_scenarios(reply.decision).to(reply.decision), steps)


def _by_cutting_planes(oracle: WassersteinOracle, start: Tensor, tolerance: Tolerance) -> WorstLaw:
    return _attacked(oracle.precise(), minimise(oracle, start, tolerance), _PROVED_MISS * tolerance.gap)


def _solved(batch: Batch, oracle: WassersteinOracle, gap: float, prove: bool | None) -> WorstLaw:
    """By the quickest way that suits the batch. The contexts that it leaves in doubt go on to the cutting planes."""
    is_batched = batch.can_settle and not prove
    if is_batched:
        oracle = replace(oracle, precision=_SETTLING_GAPS * gap)
    if batch.fixed is not None:
        return _attacked(oracle if is_batched else oracle.precise(), BestResponse.of(batch.fixed), 0.0)

    structure = Structure.of(batch.problem, batch.nominal)
    if is_batched:
        worst = _attacked(oracle, settle(oracle, batch.nominal, _SETTLING_GAPS * gap), _SETTLED_MISS)
    elif prove is False and structure.projects_cheaply:
        worst = _by_cutting_planes(oracle, batch.nominal, Tolerance(gap, Aim.START))
    elif LipschitzOracle.suits(oracle) and structure.is_convex and structure.has_convex_set:
        reply = minimise(LipschitzOracle.like(oracle), batch.nominal, Tolerance(gap, is_quiet=True))
        reply = replace(reply, status=flagged(reply.status, ~reply.seems_convex, Status.STALLED))
        worst, prove = _attacked(oracle.precise(), reply, _PROVED_MISS * gap), True
    else:
        return _by_cutting_planes(oracle, batch.nominal, Tolerance(gap))

    rows = (ranks(worst.response.status) > rank(Status.CONVERGED)).nonzero()[:, 0].to(batch.radius.device)
    if prove is False or not len(rows):
        return worst
    rest = _by_cutting_planes(oracle.take(rows), worst.response.decision[rows], Tolerance(gap))
    return with_rows_replaced(worst, rows, rest)


def over_all_laws(batch: Batch, oracle: WassersteinOracle, gap: float, prove: bool | None) -> WorstLaw:
    """`gap` is a share of the adversary's gain, and `prove` is as for `solve_game`.

    Where the worst case is infinite, the status is `unbounded` and the answer is that for whole scenarios.
    """
    check_scenarios_apart(batch.problem, batch.draws.scenarios, batch.first_decision)
    is_endless = is_infinite(oracle, batch.first_decision)
    oracle.keep_scenarios_whole(is_endless)
    worst = _solved(batch, replace(oracle), gap, prove)
    if batch.fixed is None:  # how fast the loss grows depends on the decision: at 0 it may not grow at all
        is_endless_here = is_infinite(oracle, worst.response.decision) & ~is_endless
        if len(rows := is_endless_here.nonzero()[:, 0]):
            oracle.keep_scenarios_whole(is_endless_here)
            worst = with_rows_replaced(worst, rows, _solved(batch.take(rows), oracle.take(rows), gap, prove))
        is_endless = is_endless | is_endless_here
    status = ranks(worst.response.status).masked_fill(is_endless.cpu(), rank(Status.UNBOUNDED))
    return replace(worst, response=replace(worst.response, status=of_ranks(status)))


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
    oracle = WassersteinOracle.around(batch.problem, batch.draws, radius.to(draws.scenarios))
    oracle.keep_scenarios_whole(torch.ones_like(radius, dtype=torch.bool))
    oracle.respond(decision)
    if oracle.is_irregular:
        oracle.search(decision)
    return draws.units.displacement(oracle.whole_moves(decision))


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
