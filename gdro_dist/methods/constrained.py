"""Any method on a problem with chance constraints. Each constraint has its own adversary in the method's ball."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.status import Status, flagged, rank, ranks, weakest
from gdro_dist.core.tensors import row_by_row
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.chance import Tail, unconstrained
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.batch import Batch, make_batch
from gdro_dist.solver.checks import ignores_outcomes
from gdro_dist.solver.penalty import solve_constrained
from gdro_dist.solver.solution import Solution, joined, reorder

_EXACT, _SEARCHED = 1e-5, 1e-3  # tolerances, for an adversary that answers exactly and for one that searches
_ROUNDS = 8
_ALLOWED_GAP, _SPARE = 2.5, 0.5  # in the method's tolerances, of what its adversary gains


def _assessed(method: Any | None, batch: Batch, decision: Tensor) -> tuple[Solution, Tensor]:
    """The worst cases of decisions that stand, with each constraint's slack; and what its adversary took of that."""
    plain = replace(batch, problem=unconstrained(batch.problem), fixed=decision, is_rough=False)
    plain = replace(plain, basins=decision[:, None], reply=BestResponse.of(decision))
    is_certain = ignores_outcomes(plain.problem, batch.draws.scenarios, decision)
    worst = plain.nominal_solution() if is_certain or method is None else method.solve_batch(plain)
    tails, gains = [], []
    for chance in batch.problem.constraints:
        tail = make_batch(Tail(batch.problem, chance, decision), batch.draws, batch.radius, batch.budget)
        tail = replace(tail, scale=batch.scale, decisions_only=batch.decisions_only)
        tails.append(method.solve_batch(tail) if method is not None else tail.nominal_solution())
        gains.append(tails[-1].worst_case_loss - tail.nominal_solution().worst_case_loss)
    parts = {"slack": "worst_case_loss", "constraint_scenarios": "scenarios", "constraint_weights": "weights"}
    stacked: Any = {name: torch.stack([getattr(tail, part) for tail in tails], 1) for name, part in parts.items()}
    status = tuple(map(weakest, worst.status, *(tail.status for tail in tails)))
    return replace(worst, **stacked | {"slack": -stacked["slack"]}, status=status), torch.stack(gains, 1)


def _decided(method: Any, batch: Batch) -> BestResponse:
    """One context, against adversaries that answer at once."""
    draws, is_certain = batch.draws, ignores_outcomes(batch.problem, batch.draws.scenarios, batch.nominal)

    def adversary_for(number: int, problem: DecisionProblem) -> Adversary:
        if not batch.radius > 0 or (is_certain and not number):
            return FixedPoints.nominal(problem, draws.scenarios, draws.weights)
        return method.adversary(replace(batch, problem=problem))

    tolerance = _EXACT if adversary_for(1, batch.problem).exact else _SEARCHED
    return solve_constrained(batch.problem, draws, batch.nominal, adversary_for, tolerance)


def _with_response(solution: Solution, reply: BestResponse) -> Solution:
    status = tuple(map(weakest, solution.status, reply.status))
    lower = reply.lower - 8 * torch.finfo(solution.nominal_loss.dtype).eps * reply.lower.abs()
    certificate = replace(solution.certificate, lower_bound=lower.to(solution.nominal_loss))
    return replace(solution, status=status, certificate=certificate)


def _against_clouds(batch: Batch, clouds: Tensor, start: Tensor, spare: Tensor, row: slice) -> BestResponse:
    """One context. clouds: [B, 1 + J, G, M, D], those found so far against the objective and each constraint."""
    problem, draws = batch.problem.take(row), batch.draws.take(row)

    def adversary_for(number: int, derived: DecisionProblem) -> Adversary:
        return FixedPoints.worst_of(derived, clouds[row, number], draws.weights)

    return solve_constrained(problem, draws, start[row], adversary_for, _EXACT, spare[row][0].tolist())


def _is_settled(batch: Batch, solution: Solution, clouds: Tensor, tolerance: float) -> Tensor:
    """[B]: the attack broke no constraint, and did hardly more harm than the objective's clouds [B, G, M, D]."""
    harms = [batch.problem.expected_loss(solution.decision, cloud, batch.draws.weights) for cloud in clouds.unbind(1)]
    gain = (solution.worst_case_loss - solution.nominal_loss).abs()
    missed = solution.worst_case_loss - torch.stack(harms).amax(0) > _ALLOWED_GAP * tolerance * gain
    return ~missed & (solution.slack >= 0).all(1)  # type: ignore[operator, union-attr]


def _by_exchange(method: Any, batch: Batch, reply: BestResponse) -> Solution:
    """For generators: attack the decision, decide against all the clouds so far, and so on until no attack tells."""
    rows, finished, clouds = torch.arange(len(batch.radius), device=batch.radius.device), [], None
    for turn in range(_ROUNDS):
        solution, gains = _assessed(method, batch, reply.decision)
        if clouds is not None:
            ended = ranks(reply.status).to(rows.device) > rank(Status.CONVERGED)
            done = ended | _is_settled(batch, solution, clouds[:, 0], method.tolerance)
            solution = _with_response(solution, reply)
            solution = replace(solution, status=flagged(solution.status, ~done, Status.BUDGET_EXHAUSTED))
            done = done | (turn == _ROUNDS - 1)
            finished.append((rows[done], reorder(solution, done.nonzero()[:, 0])))
            if not len(going := (~done).nonzero()[:, 0]):
                break
            rows, clouds, gains = rows[going], clouds[going], gains[going]
            batch, solution = batch.take(going), reorder(solution, going)
        new = torch.cat([solution.scenarios[:, None], solution.constraint_scenarios], 1)[:, :, None]  # type: ignore[list-item]
        clouds = new if clouds is None else torch.cat([clouds, new], 2)
        spare = _SPARE * method.tolerance * gains.clamp(min=0)
        reply = row_by_row(functools.partial(_against_clouds, batch, clouds, solution.decision, spare), len(rows))
    places, solutions = zip(*finished)
    return reorder(joined(list(solutions)), torch.cat(places).argsort())


def judged(solution: Solution, batch: Batch) -> Solution:
    """With each constraint's slack under the nominal law, and `infeasible` where a decision of its own breaks one."""
    assessed = _assessed(None, batch, solution.decision)[0]
    assert assessed.slack is not None
    rounding = 1e-4 * batch.draws.spread.mean((1, 2))[:, None]
    broken = (assessed.slack < -rounding).any(1) & (batch.fixed is None)
    status = flagged(solution.status, broken, Status.INFEASIBLE)
    parts = {name: getattr(assessed, name) for name in ("slack", "constraint_scenarios", "constraint_weights")}
    return replace(solution, **parts, status=status)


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
        if batch.fixed is not None:
            return _assessed(plain, batch, batch.fixed)[0]
        reply = row_by_row(lambda row: _decided(plain, batch.take(row)), len(batch.radius))
        if plain.trains_a_generator and (batch.radius > 0).any():
            return _by_exchange(plain, batch, reply)
        return _with_response(_assessed(plain, batch, reply.decision)[0], reply)

    constrained.holds_constraints = True  # type: ignore[attr-defined]
    return constrained
