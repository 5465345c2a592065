"""The minimisers, which find the decision that does best against an oracle, and the one function that chooses them.

A minimiser solves min_w F(w), where the oracle gives F(w) and a cut at any w. It returns the decisions with their
statuses, and with their values and lower bounds where it has them.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.status import Status
from gdro_dist.core.tensors import join_rows, row_by_row
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, OwnSearch, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.cutting_plane.integers import outer_approximation
from gdro_dist.solver.cutting_plane.level import level_method
from gdro_dist.solver.cutting_plane.long_decisions import kelley_method, limited_memory_bfgs
from gdro_dist.solver.cutting_plane.projected import in_a_projected_set
from gdro_dist.solver.cutting_plane.proof import Search, solve_one
from gdro_dist.solver.descent import Descent, unless_runaway
from gdro_dist.solver.dilation import SpaceDilation
from gdro_dist.solver.loop import iterate, record
from gdro_dist.solver.probes import may_be_convex
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.surrogate import surrogate_descent
from gdro_dist.solver.tolerance import EXACT, Aim, Tolerance

Minimiser = Callable[..., BestResponse]  # (oracle, feasible decisions [B, ...] to start from, tolerance)

_BATCHED_STEPS = 18  # of a batched start. The rounds that follow go on lengthening their steps
_DENSE_STEPS = 120  # of descent, where the cutting planes can take over
_PAST_THE_GAP = 0.2  # descent goes on until a step promises this share of the gap
_FEW_ENTRIES = 16  # of all the decisions together. So few reach a convex optimum sooner without space dilation
_MOST_DILATED = 2**20  # contexts times the square of the decision's size, which bounds the memory
_MOST_NONCONVEX = 40  # entries of a decision, past which cutting planes are no use on a loss that is not convex


def _closed_form(law: FixedPoints, start: Tensor, tolerance: Tolerance) -> BestResponse:
    reply = best_responses(law.problem, law.points, law.given_weights)[0]
    return replace(reply, value=reply.lower)


def _own_search(law: FixedPoints, start: Tensor, tolerance: Tolerance) -> BestResponse:
    assert offers(law.problem, OwnSearch)
    return law.problem.local_minimum(law, start, tolerance.is_warm)


def _descended(oracle: Oracle, start: Tensor, tolerance: Tolerance) -> Tensor:
    structure, steps = Structure.of(oracle.problem, start), oracle.problem.descent_steps
    if tolerance.aim is Aim.BATCHED_START:
        steps = min(steps, _BATCHED_STEPS)
    elif not structure.is_long:
        steps = min(steps, _DENSE_STEPS)
    return iterate(Descent.begin(oracle, start, structure.region, _PAST_THE_GAP * tolerance.gap, steps)).decision


def _unchanged(oracle: Oracle, start: Tensor, tolerance: Tolerance) -> BestResponse:
    return replace(BestResponse.of(start), status=(Status.UNCHECKED,) * len(start))


def _rough_descent(oracle: Oracle, start: Tensor, tolerance: Tolerance) -> BestResponse:
    return _unchanged(oracle, unless_runaway(_descended(oracle, start, tolerance), start), tolerance)


def _cutting_planes(search: Search, oracle: Oracle, start: Tensor, tolerance: Tolerance) -> BestResponse:
    """Each context's own search, from the end of a batched descent where the set allows one."""
    structure, led = Structure.of(oracle.problem, start), oracle.precise() if oracle.exact else oracle
    if len(start) > (most := max(1, _MOST_DILATED // structure.size**2)) and not structure.is_long:
        parts = [slice(first, first + most) for first in range(0, len(start), most)]
        return join_rows([_cutting_planes(search, oracle.take(rows), start[rows], tolerance) for rows in parts])

    nearer, descended = start, None
    is_small = start.numel() <= _FEW_ENTRIES
    is_quicker_alone = is_small and structure.is_convex and oracle.exact and not tolerance.is_warm
    if structure.is_long and structure.projects_cheaply:
        nearer = _descended(led, start.double(), tolerance)
    elif structure.region is not None and structure.projects_cheaply and not is_quicker_alone:
        descended = iterate(SpaceDilation.begin(led, start.double(), structure.region, tolerance.gap))
        nearer = descended.decision

    def solved(row: slice) -> BestResponse:
        adopted = None if descended is None else descended.take(row)
        return solve_one(search, oracle.take(row), start[row], nearer[row], adopted, tolerance)

    return row_by_row(solved, len(start))


def choose_minimiser(oracle: Oracle, start: Tensor, tolerance: Tolerance) -> tuple[str, Minimiser]:
    """The first minimiser that suits the problem's structure, and its name for the history."""
    structure = Structure.of(oracle.problem, start)
    if isinstance(oracle, FixedPoints):
        if structure.has_exact_response and oracle.ball is None:
            return "closed form", _closed_form
        if structure.has_own_search:
            return "own search", _own_search
        if structure.has_exact_response and offers(oracle.problem, KnownStepSizes) and not tolerance.is_warm:
            return "surrogate descent", surrogate_descent

    if tolerance.is_rough and structure.has_integers:  # their search starts from the relaxed problem anyway
        return "none", _unchanged
    if tolerance.aim is Aim.BATCHED_START or (tolerance.is_rough and structure.projects_cheaply):
        return "rough descent", _rough_descent

    region, search = structure.region, level_method
    if region is None or (structure.is_long and region.projection is not None):
        search = in_a_projected_set
    elif structure.has_integers:
        search = outer_approximation
    elif structure.is_long:
        search = limited_memory_bfgs if region.is_box else kelley_method
    elif region.is_box and structure.size > _MOST_NONCONVEX and not may_be_convex(oracle.problem, oracle.points, start):
        search = limited_memory_bfgs
    return "cutting planes", functools.partial(_cutting_planes, search)


def minimise(oracle: Oracle, start: Tensor, tolerance: Tolerance = EXACT) -> BestResponse:
    name, minimiser = choose_minimiser(oracle, start, tolerance)
    reply = minimiser(oracle, start, tolerance)
    if not tolerance.is_quiet:
        record(oracle.problem, name, reply.value)
    return reply


def best_responses(
    problem: DecisionProblem,
    points: Tensor,
    weights: Tensor | None = None,
    start: Tensor | list[Tensor] | None = None,
    tolerance: Tolerance = EXACT,
) -> tuple[BestResponse, Tensor]:
    """The best response to a law on points [B, N, D], and the answer from each start: [B, starts, ...], best first."""
    if offers(problem, ExactResponse):
        decision = problem.exact_response(points, weights)
        return BestResponse.of(decision, lower=problem.least_loss(decision, points, weights)), decision[:, None]

    if start is None:
        start = problem.starts(points)
    starts = [start] if isinstance(start, Tensor) else start
    if not offers(problem, OwnSearch):
        starts = [problem.project(first) for first in starts]
    law = FixedPoints.nominal(problem, points, weights)
    if len(starts) == 1:
        reply = minimise(law, starts[0], tolerance)
        return reply, reply.decision[:, None]

    count = len(points)
    rows = torch.arange(count, device=points.device)
    copies = law.take(rows.repeat(len(starts)))
    reply = minimise(copies, torch.cat(starts), tolerance)
    ranking = copies.value(reply.decision).view(-1, count).T.argsort(dim=1, stable=True)
    order = ranking * count + rows[:, None]
    return reply.take(order[:, 0]), reply.decision[order]
