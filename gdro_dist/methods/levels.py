"""One context under chance constraints, on a sampler: solve on as many draws as the levels need, and check them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.adversaries.worst_generator import WorstGenerator, worst_generators
from gdro_dist.core.errors import notice
from gdro_dist.core.status import Status, flagged, weakest
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.chance import unconstrained
from gdro_dist.solver import levels
from gdro_dist.solver.audit import within_radius
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.penalty import solve_constrained
from gdro_dist.solver.solution import Solution

Solve = Callable[[Batch], Solution]
_ATTEMPTS, _MORE = 3, 3  # each attempt takes so many times the last one's draws
_PILOTS, _PILOT_GAP = 6, 1e-2
_MISSED = 0.05  # the share of a decision's tail that its table may lack
_MOST_WITH_LATENTS = 4096


def _has_its_tail(batch: Batch, decision: Tensor, pool: Tensor, is_kept: Tensor) -> bool:
    tail = levels.tails(batch, decision, pool, share=1.0)
    return bool((tail & ~is_kept).sum() <= _MISSED * tail.sum())


def _pilot(batch: Batch, table: Draws, start: Tensor) -> Tensor:
    """A rough nominal decision."""

    def nominal(_: int, derived: DecisionProblem) -> FixedPoints:
        return FixedPoints.nominal(derived, table.scenarios, table.weights)

    return solve_constrained(batch.problem, table, start, nominal, _PILOT_GAP).decision


def _on_a_thinned_pool(batch: Batch, solve: Solve, pool: Tensor) -> Solution:
    """The tail depends on the decision. So quick nominal solves find it first, and the table grows until it has it."""
    decision = batch.first_decision
    if batch.fixed is None:
        decision = _pilot(batch, batch.draws, decision)
    is_kept = levels.tails(batch, decision, pool)
    for _ in range(_PILOTS if batch.fixed is None else 0):
        decision = _pilot(batch, levels.table_of(batch, pool, is_kept), decision)
        was_enough = _has_its_tail(batch, decision, pool, is_kept)
        is_kept = levels.tails(batch, decision, pool) | (is_kept & (not was_enough))
        if was_enough:
            break

    for _ in range(_PILOTS):
        solution = solve(replace(batch, draws=levels.table_of(batch, pool, is_kept), basins=decision[:, None]))
        if _has_its_tail(batch, decision := solution.decision, pool, is_kept):
            break
        is_kept |= levels.tails(batch, decision, pool)
    return solution


def _set_with_latents(batch: Batch, count: int, purpose: int) -> Draws:
    draws, drawn = batch.draws, batch.draws.source.with_latents(min(count, _MOST_WITH_LATENTS), purpose)
    own = {"scenarios": levels.tracked_like(batch, drawn.scenarios), "latents": drawn.latents, "seeds": drawn.seeds}
    return replace(draws, **own, fresh=None, source=None)  # type: ignore[arg-type]


def _sampled_generators(method: Any, batch: Batch, solution: Solution, count: int) -> Solution:
    """Each constraint's worst generator, held inside the radius on new draws, and able to recognise its model."""
    laws, known = list[WorstGenerator | None](), worst_generators(batch.problem, batch.draws)[0]
    assert solution.constraint_generators is not None and known is not None
    for law in solution.constraint_generators[0]:
        if law is not None and "epsilon" in law.tensors:
            if method.takes_thinned_draws:
                scenarios = torch.cat(list(levels.new_draws(batch, count, purpose=2 * _ATTEMPTS)), 1)
                fresh = replace(batch.draws, scenarios=scenarios, latents=None, fresh=None)
            else:
                fresh = _set_with_latents(batch, count, purpose=2 * _ATTEMPTS)
            law = within_radius(replace(batch, problem=unconstrained(batch.problem)), law, fresh)
        laws.append(law and replace(law, tensors=known.tensors | law.tensors))
    return replace(solution, constraint_generators=(tuple(laws),))


def checked_on_new_draws(batch: Batch, solution: Solution) -> Solution:
    """For one context's decision that cannot be solved for again."""
    solution, holds = levels.with_violations(batch, solution)
    return solution if holds or batch.fixed is not None else _unmet(solution)


def _unmet(solution: Solution) -> Solution:
    if solution.status[0] in (Status.CONVERGED, Status.UNCHECKED):
        notice("New draws of the model do not show a level to hold, so the status is `stalled`. See Solution.audit.")
    return replace(solution, status=flagged(solution.status, torch.ones(1, dtype=torch.bool), Status.STALLED))


def solved_on_a_sampler(
    method: Any, batch: Batch, solve: Solve, objective_at: Callable[[Tensor], Solution]
) -> Solution:
    """solve: the method on a batch's scenarios as they stand. objective_at: its loss's worst case on this batch."""
    count, size = levels.draws_needed(batch), batch.draws.scenarios.shape[2]
    for attempt in range(_ATTEMPTS):
        if method.takes_thinned_draws:
            found = _on_a_thinned_pool(
                batch, solve, torch.cat(list(levels.new_draws(batch, count, 2 * attempt + 1)), 1)
            )
        else:
            found = solve(replace(batch, draws=_set_with_latents(batch, count, 2 * attempt + 1)))
        holds = True
        if not batch.decisions_only:
            found, holds = levels.with_violations(batch, found, attempt)
        if holds or batch.fixed is not None or found.status[0] is not Status.CONVERGED:
            break
        count = min(_MORE * count, levels.MOST_NUMBERS // size)
    else:
        found = _unmet(found)

    found, objective = levels.reported_clouds(batch, found), objective_at(found.decision)
    if not batch.decisions_only:
        found = _sampled_generators(method, batch, found, count)
    names = "slack constraint_scenarios constraint_weights constraint_generators violation allowance violation_draws"
    lower = torch.minimum(found.certificate.lower_bound, objective.worst_case_loss)  # it was proved on other draws
    return replace(
        objective,
        **{name: getattr(found, name) for name in names.split()},
        status=(weakest(found.status[0], objective.status[0]),),
        certificate=replace(objective.certificate, lower_bound=lower),
    )
