"""The decision that does best against an adversary that answers at once, and the table of solvers that find it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.precision import wide
from gdro_dist.core.status import Status
from gdro_dist.core.tensors import row_by_row
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, offers
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.cutting_plane.finish import Goal, finish
from gdro_dist.solver.descent import Descended, Descent, anneal, is_stationary, unless_runaway
from gdro_dist.solver.form import Form
from gdro_dist.solver.loop import play, record

EXACT = Goal()
ROUGH = Goal(tolerance=1e-2, quiet=True, proves=False)  # a place for another search to start from
BATCHED = replace(ROUGH, tolerance=0.1, stays_batched=True)
_FIRST_STEPS = 18  # of a batched start. The rounds that follow go on lengthening their steps
_MOST_CUTS = 120  # steps of descent, where the cutting-plane search can take over
_PAST_THE_GOAL = 0.2  # descent goes on to this share of the tolerance, so that its cuts surround the optimum
_STEPS_NEARBY = 20  # of annealing, from a decision that was the best one against fewer clouds


class Solver(ABC):
    """min_w of `adversary.respond(w)`, from feasible decisions `start` [B, ...]."""

    name: ClassVar[str]

    @abstractmethod
    def accepts(self, form: Form, adversary: Adversary, goal: Goal) -> bool: ...

    @abstractmethod
    def solve(self, form: Form, adversary: Adversary, start: Tensor, goal: Goal) -> BestResponse:
        """The decisions and their statuses, with their values and lower bounds where it has them."""


def _is_one_law(adversary: Adversary) -> bool:
    return isinstance(adversary, FixedPoints) and adversary.ball is None


class ClosedForm(Solver):
    name = "closed form"

    def accepts(self, form: Form, adversary: Adversary, goal: Goal) -> bool:
        return form.has_exact_response and _is_one_law(adversary)

    def solve(self, form: Form, adversary: Adversary, start: Tensor, goal: Goal) -> BestResponse:
        assert isinstance(adversary, FixedPoints)
        reply = best_responses(adversary.problem, adversary.points, adversary.given_weights)[0]
        return replace(reply, value=reply.lower)


class Annealing(Solver):
    name = "annealing"

    def accepts(self, form: Form, adversary: Adversary, goal: Goal) -> bool:
        is_fixed = isinstance(adversary, FixedPoints)
        return form.has_step_sizes and (_is_one_law(adversary) or (is_fixed and form.is_local))

    def solve(self, form: Form, adversary: Adversary, start: Tensor, goal: Goal) -> BestResponse:
        problem = adversary.problem
        assert isinstance(adversary, FixedPoints) and offers(problem, KnownStepSizes)
        project, scale = adversary.problem.project, problem.decision_scale(adversary.points)
        if goal.starts_near:
            decision = anneal(adversary.value, start, project, problem.pool, scale / 2, _STEPS_NEARBY)
            return replace(BestResponse.of(decision), value=wide(adversary.value(decision)))
        decision = anneal(adversary.value, start, project, problem.pool, scale, adversary.problem.descent_steps)
        return BestResponse.of(decision, is_stationary(adversary.value, decision, project, scale))


def _descended(form: Form, adversary: Adversary, start: Tensor, goal: Goal) -> Descended:
    steps = adversary.problem.descent_steps
    steps, keeps_cuts = (steps, False) if form.is_long else (min(steps, _MOST_CUTS), goal.proves)
    steps = min(steps, _FIRST_STEPS) if goal.stays_batched else steps
    return play(Descent.begin(adversary, start, form.region, _PAST_THE_GOAL * goal.tolerance, steps, keeps_cuts))


class RoughDescent(Solver):
    """It proves nothing. Whole numbers are left at their start, since the relaxed problem is the better guide."""

    name = "rough descent"

    def accepts(self, form: Form, adversary: Adversary, goal: Goal) -> bool:
        if goal.stays_batched:
            return True
        return (goal is ROUGH and form.has_integers) or (not goal.proves and form.projects_cheaply)

    def solve(self, form: Form, adversary: Adversary, start: Tensor, goal: Goal) -> BestResponse:
        if not form.has_integers:
            start = unless_runaway(_descended(form, adversary, start, goal).decision, start)
        return replace(BestResponse.of(start), status=(Status.UNCHECKED,) * len(start))


class CuttingPlanes(Solver):
    """Each context's own search and proof, from the cuts of a batched descent where the set allows one."""

    name = "cutting planes"

    def accepts(self, form: Form, adversary: Adversary, goal: Goal) -> bool:
        return True

    def solve(self, form: Form, adversary: Adversary, start: Tensor, goal: Goal) -> BestResponse:
        exact = adversary.precise() if adversary.exact else adversary  # cuts must be exact to enter a proof
        cuts = _descended(form, exact, start.double(), goal) if form.projects_cheaply else None

        def finished(row: slice) -> BestResponse:
            return finish(adversary.take(row), start[row], cuts and cuts.take(row), goal)

        return row_by_row(finished, len(start))


SOLVERS = (ClosedForm(), Annealing(), RoughDescent(), CuttingPlanes())  # the first that accepts a problem solves it


def minimise(adversary: Adversary, start: Tensor, goal: Goal = EXACT, *first: Solver) -> BestResponse:
    """The solvers in `first` are asked before those of the table."""
    form = Form.of(adversary.problem, start)
    solver = next(solver for solver in first + SOLVERS if solver.accepts(form, adversary, goal))
    reply = solver.solve(form, adversary, start, goal)
    if not goal.quiet:
        record(adversary.problem, solver.name, reply.value)
    return reply


def best_responses(
    problem: DecisionProblem,
    points: Tensor,
    weights: Tensor | None = None,
    start: Tensor | list[Tensor] | None = None,
    goal: Goal = EXACT,
) -> tuple[BestResponse, Tensor]:
    """The best response to a law on points [B, N, D], and the answer from each start: [B, starts, ...], best first."""
    if offers(problem, ExactResponse):
        decision = problem.best_response(points, weights)
        return BestResponse.of(decision, lower=problem.least_loss(decision, points, weights)), decision[:, None]
    starts = problem.starts(points) if start is None else [start] if isinstance(start, Tensor) else start
    if not offers(problem, KnownStepSizes):
        starts = [problem.project(first) for first in starts]
    count, law = len(points), FixedPoints.nominal(problem, points, weights)
    if len(starts) == 1:
        reply = minimise(law, starts[0], goal)
        return reply, reply.decision[:, None]
    rows = torch.arange(count, device=points.device)
    law = law.take(rows.repeat(len(starts)))
    reply = minimise(law, torch.cat(starts), goal)
    order = law.value(reply.decision).view(-1, count).T.argsort(dim=1, stable=True) * count + rows[:, None]
    return reply.take(order[:, 0]), reply.decision[order]
