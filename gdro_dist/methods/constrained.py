"""Any method on a problem with chance constraints. Each constraint has its own adversary in the method's ball."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.status import Status, flagged, of_ranks, ranks, weakest
from gdro_dist.core.tensors import PerContext, row_by_row
from gdro_dist.methods.levels import checked_on_new_draws, solved_on_a_sampler
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.chance import Tail, unconstrained
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.batch import Batch, make_batch
from gdro_dist.solver.exchange import Attacked, Separator, exchange
from gdro_dist.solver.levels import flagged_if_too_small
from gdro_dist.solver.penalty import solve_constrained
from gdro_dist.solver.probes import ignores_outcomes
from gdro_dist.solver.solution import Solution, joined, reorder

_EXACT, _SEARCHED = 1e-5, 1e-3  # tolerances, for an exact adversary on a table, and for a search or a sample
_ROUNDS = 16
_ALLOWED_GAP, _SPARE = 2.5, 0.5  # in the method's tolerances, of what its adversary gains


def _objective_at(method: Any | None, batch: Batch, decision: Tensor) -> Solution:
    """The objective's worst case at decisions that stand."""
    plain = replace(batch, problem=unconstrained(batch.problem), fixed=decision, is_rough=False)
    plain = replace(plain, basins=decision[:, None], reply=BestResponse.of(decision))
    is_certain = ignores_outcomes(plain.problem, batch.draws.scenarios, decision)
    return plain.nominal_solution() if is_certain or method is None else method.solve_batch(plain)


def _assessed(method: Any | None, batch: Batch, decision: Tensor) -> tuple[Solution, Tensor]:
    """The worst cases of decisions that stand, with each constraint's slack; and what its adversary took of that."""
    worst = _objective_at(method, batch, decision)
    tails, gains = [], []
    for chance in batch.problem.constraints:
        problem = Tail(batch.problem, chance, decision)
        start = problem.quantile(batch.draws.scenarios, batch.draws.weights)
        tail = make_batch(problem, batch.draws, batch.radius, batch.budget, start)
        tail = replace(tail, scale=batch.scale, decisions_only=batch.decisions_only)
        tails.append(method.solve_batch(tail) if method is not None else tail.nominal_solution())
        gains.append(tails[-1].worst_case_loss - tail.nominal_solution().worst_case_loss)
    parts = {"slack": "worst_case_loss", "constraint_scenarios": "scenarios", "constraint_weights": "weights"}
    stacked: Any = {name: torch.stack([getattr(tail, part) for tail in tails], 1) for name, part in parts.items()}
    laws = (tail.worst_generators or (None,) * len(decision) for tail in tails)
    stacked["constraint_generators"] = tuple(zip(*laws))
    status = tuple(map(weakest, worst.status, *(tail.status for tail in tails)))
    return replace(worst, **stacked | {"slack": -stacked["slack"]}, status=status), torch.stack(gains, 1)


def _decided(method: Any, batch: Batch) -> BestResponse:
    """One context, against adversaries that answer at once."""
    draws, is_certain = batch.draws, ignores_outcomes(batch.problem, batch.draws.scenarios, batch.nominal)

    def oracle_for(number: int, problem: DecisionProblem) -> Oracle:
        if not batch.radius > 0 or (is_certain and not number):
            return FixedPoints.nominal(problem, draws.scenarios, draws.weights)
        return method.adversary(replace(batch, problem=problem))

    tolerance = _EXACT if draws.is_table and oracle_for(1, batch.problem).exact else _SEARCHED
    return solve_constrained(batch.problem, draws, batch.nominal, oracle_for, tolerance)


def _with_response(solution: Solution, reply: BestResponse) -> Solution:
    status = tuple(map(weakest, solution.status, reply.status))
    lower = reply.lower - 8 * torch.finfo(solution.nominal_loss.dtype).eps * reply.lower.abs()
    certificate = replace(solution.certificate, lower_bound=lower.to(solution.nominal_loss))
    return replace(solution, status=status, certificate=certificate)


@dataclass(frozen=True)
class _Report(PerContext):
    solutions: tuple[Solution, ...]  # one for each context

    def take(self, index: Any) -> "_Report":
        return _Report(tuple(self.solutions[row] for row in index.tolist()))


@dataclass
class _ConstraintSeparator(Separator):
    """The method's own generators attack the objective and each constraint. The last attack is always the incumbent."""

    method: Any
    batch: Batch
    clouds: Tensor  # [B, 1 + J, G, M, D], those found so far against the objective and each constraint
    spare: Tensor | None = None  # [B, J], by which the master is to meet each constraint
    latest: _Report | None = None

    def attack(self, candidate: Tensor, incumbent: Tensor) -> Attacked:
        solution, gains = _assessed(self.method, self.batch, candidate)
        assert solution.slack is not None and solution.constraint_scenarios is not None
        found = torch.cat([solution.scenarios[:, None], solution.constraint_scenarios], 1)
        self.clouds = torch.cat([self.clouds, found[:, :, None]], 2)
        spare = _SPARE * self.method.tolerance * gains.clamp(min=0)
        if self.spare is not None:  # an attack's threshold is not quite the best, so it asks more than its cloud
            spare = spare.maximum(self.spare + (-solution.slack).clamp(0 * spare, 4 * spare))
        self.spare = spare
        rows = torch.arange(len(candidate), device=candidate.device)
        self.latest = _Report(tuple(reorder(solution, row) for row in rows.split(1)))

        value, gain = solution.worst_case_loss, (solution.worst_case_loss - solution.nominal_loss).abs()
        return Attacked(
            is_candidate=torch.ones_like(rows, dtype=torch.bool),
            value=value.masked_fill(~(solution.slack >= 0).all(1), torch.inf),
            allowed_gap=(_ALLOWED_GAP * self.method.tolerance * gain).maximum(_EXACT * value.abs()),
            status=ranks(solution.status).to(rows),
            is_spent=torch.full_like(rows, self.clouds.shape[2] >= _ROUNDS, dtype=torch.bool),
        )

    def master(self, start: Tensor) -> BestResponse:
        def solved(row: slice) -> BestResponse:
            assert self.spare is not None
            problem, draws = self.batch.problem.take(row), self.batch.draws.take(row)

            def oracle_for(number: int, derived: DecisionProblem) -> Oracle:
                return FixedPoints.worst_of(derived, self.clouds[row, number], draws.weights)

            gap = _EXACT if draws.is_table else _SEARCHED
            return solve_constrained(problem, draws, start[row], oracle_for, gap, self.spare[row][0].tolist())

        return row_by_row(solved, len(start))

    def report(self, decision: Tensor, status: Tensor, lower: Tensor) -> _Report:
        assert self.latest is not None
        reply = replace(BestResponse.of(decision, lower=lower), status=of_ranks(status))
        parts = enumerate(self.latest.solutions)
        return _Report(tuple(_with_response(part, reply.take(slice(row, row + 1))) for row, part in parts))


def _by_exchange(method: Any, batch: Batch, start: Tensor) -> Solution:
    count, *cloud = batch.draws.scenarios.shape
    no_clouds = batch.draws.scenarios.new_zeros(count, 1 + len(batch.problem.constraints), 0, *cloud)
    return joined(list(exchange(_ConstraintSeparator(method, batch, no_clouds), start, can_blend=False).solutions))


def judged(solution: Solution, batch: Batch) -> Solution:
    """With each constraint's slack under the nominal law, and `infeasible` where a decision of its own breaks one."""
    assessed = _assessed(None, batch, solution.decision)[0]
    assert assessed.slack is not None
    rounding = 1e-4 * batch.draws.spread.mean((1, 2))[:, None]
    broken = (assessed.slack < -rounding).any(1) & (batch.fixed is None)
    status = flagged(solution.status, broken, Status.INFEASIBLE)
    names = "slack", "constraint_scenarios", "constraint_weights", "constraint_generators"
    solution = replace(solution, **{name: getattr(assessed, name) for name in names}, status=status)
    if batch.draws.source is None:
        return flagged_if_too_small(batch, solution)
    if batch.decisions_only:
        return solution
    rows = torch.arange(len(status), device=batch.radius.device).split(1)
    return joined([checked_on_new_draws(batch.take(row), reorder(solution, row)) for row in rows])


def _on_its_scenarios(method: Any, batch: Batch) -> Solution:
    if batch.fixed is not None:
        return _assessed(method, batch, batch.fixed)[0]
    reply = row_by_row(lambda row: _decided(method, batch.take(row)), len(batch.radius))
    if method.trains_a_generator and (batch.radius > 0).any():
        return _by_exchange(method, batch, reply.decision)
    return _with_response(_assessed(method, batch, reply.decision)[0], reply)


def _on_a_sampler(method: Any, batch: Batch) -> Solution:
    solve, objective_at = functools.partial(_on_its_scenarios, method), functools.partial(_objective_at, method, batch)
    return solved_on_a_sampler(method, batch, solve, objective_at)


def holds_constraints(solve: Callable[[Any, Batch], Solution]) -> Callable[[Any, Batch], Solution]:
    """Lets the `solve` of a method that has an `adversary` take chance constraints, also through a subclass's."""

    @functools.wraps(solve)
    def constrained(method: Any, batch: Batch) -> Solution:
        if not batch.problem.constraints:
            return solve(method, batch)
        plain = copy.copy(method)  # the inner solves are for tails and thresholds, which no subclass expects
        object.__setattr__(plain, "solve", functools.partial(solve, plain))
        if getattr(plain, "prove", False) is None:  # a constraint's worst case must be exact
            object.__setattr__(plain, "prove", True)
        if batch.draws.source is None:
            return flagged_if_too_small(batch, _on_its_scenarios(plain, batch))
        return joined([_on_a_sampler(plain, batch.take(slice(row, row + 1))) for row in range(len(batch.radius))])

    constrained.holds_constraints = True  # type: ignore[attr-defined]
    return constrained
