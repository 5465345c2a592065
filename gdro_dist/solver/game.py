"""Playing the decision against a family of adversaries, and ending inside the ball."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.boundary import onto_edge
from gdro_dist.adversaries.generative import Adversary
from gdro_dist.precision import wide
from gdro_dist.problems.search import BestResponse
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.family_search import FamilyWorstCase
from gdro_dist.solver.free_points import FreePointsWorstCase
from gdro_dist.solver.primal_dual import Player, play
from gdro_dist.status import Status, weakest
from gdro_dist.tensors import choose

_AT_THE_NOMINAL = 0.03  # the share of the ball within which an anchor stands for the nominal model
_GUIDE_TOLERANCE = 3e-3


@dataclass(frozen=True)
class GameResult:
    """Both clouds are real outputs of the adversary, and inside the ball if it can be."""

    decision: Tensor
    theta: Tensor
    scenarios: Tensor
    runner_up: Tensor  # [B, M, D], another adversary that was found
    status: tuple[Status, ...]
    steps: Tensor
    lower: Tensor | None = None  # [B], where the search proved a bound on its way


def by_the_loop(
    batch: Batch, adversary: Adversary, constraint: Constraint, closest: Tensor, player: Player
) -> GameResult:
    """All contexts at once. `closest` [B] is the anchor's distance from the nominal cloud."""
    feasible, outcome = closest <= constraint.limit, play(player)
    decision = choose(feasible, outcome.decision, batch.nominal if batch.fixed is None else batch.fixed)

    def inside(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        usable = feasible & theta.sum(1).isfinite()
        theta, cloud = onto_edge(adversary, constraint, choose(usable, theta, adversary.anchor))
        return theta, cloud, batch.problem.expected_loss(decision, cloud).nan_to_num(nan=-torch.inf)

    last, rival = inside(outcome.theta), inside(outcome.rival)
    keep = last[2] >= rival[2]
    theta, scenarios = choose(keep, last[0], rival[0]), choose(keep, last[1], rival[1])
    harmless = torch.maximum(last[2], rival[2]) < batch.problem.expected_loss(decision, batch.draws.scenarios)
    harmless &= closest <= _AT_THE_NOMINAL * constraint.limit
    if harmless.any():
        theta = choose(harmless, adversary.anchor, theta)
        scenarios = choose(harmless, adversary.generate(adversary.anchor), scenarios)
    flags = zip(*torch.stack([feasible, outcome.finite, outcome.converged]).tolist())
    status = tuple(_status(*row) for row in flags)
    return GameResult(decision, theta, scenarios, choose(keep, rival[1], last[1]), status, outcome.steps)


def _status(feasible: bool, finite: bool, converged: bool) -> Status:
    if not feasible:
        return Status.INFEASIBLE
    if not finite:
        return Status.NON_FINITE
    return Status.CONVERGED if converged else Status.BUDGET_EXHAUSTED


def _free_answer(batch: Batch, limit: Tensor, fixed: Tensor | None) -> tuple[Tensor, Tensor]:
    """For one context: W2's decision, unless one is `fixed`, and its worst cloud."""
    draws, problem = batch.draws, batch.problem
    exact = None if draws.weights is not None else problem.wasserstein(draws.scenarios, limit, fixed, draws.scale)
    if exact is not None:
        return exact.decision[0], exact.scenarios[0]
    free = FreePointsWorstCase(batch, float(limit), _GUIDE_TOLERANCE)
    seems_convex = bool(batch.reply.seems_convex)
    decision = problem.search(free, batch.nominal[0], seems_convex).decision if fixed is None else fixed
    return decision[0], free.worst_cloud(decision[0])


def _improved(batch: Batch, worst: FamilyWorstCase, start: Tensor, guided: bool) -> tuple[Tensor, BestResponse]:
    """A decision that beats `start` against the family, or else `start`; and how the search ended.

    Ascent is local, so a gain may only be an adversary that was missed. W2's answer has none such. It is left
    only for a gain that survives an attack guided by the free worst case.
    """
    budget = worst.budget

    def beats_the_start(decision: Tensor) -> bool:
        first, last = (worst.sample(wide(each).flatten().numpy()) for each in (start, decision))
        return first.value - last.value > worst.tolerance * last.spread

    while True:
        worst.budget = budget - guided * worst.opening_steps  # kept back for that attack
        found = batch.problem.search(worst, start, bool(batch.reply.seems_convex))
        if not (guided and worst.finite):
            return found.decision[0], found
        if not beats_the_start(found.decision):
            return start, found
        worst.budget, worst.is_spent = budget, False
        worst.open(found.decision[0], _free_answer(batch, worst.constraint.limit, found.decision)[1])
        if beats_the_start(found.decision):
            return found.decision[0], found
        if worst.steps >= budget - worst.opening_steps:
            return start, replace(found, status=(Status.BUDGET_EXHAUSTED,))


def by_search(
    batch: Batch, adversary: Adversary, constraint: Constraint, closest: Tensor, budget: int, tolerance: float
) -> GameResult:
    """One context, from W2's answer where the ball is one of transport."""
    decision = (batch.nominal if batch.fixed is None else batch.fixed)[0]
    lower, status = torch.full((1,), torch.nan, dtype=torch.float64), Status.CONVERGED
    worst = FamilyWorstCase(batch, adversary, constraint, budget, tolerance)
    if not closest <= constraint.limit:
        status = Status.INFEASIBLE
    else:
        decision, guide = (
            _free_answer(batch, constraint.limit, batch.fixed) if constraint.bounds_transport else (decision, None)
        )
        worst.open(decision, guide)
        worst.recheck(wide(decision).flatten().numpy())
        if batch.fixed is None:
            decision, found = _improved(batch, worst, decision, guide is not None)
            status, lower = found.status[0], found.lower
        status = weakest(status, _status(True, worst.finite, worst.settled))
    ranked = (-worst.harms(wide(decision))).argsort(kind="stable")
    best, steps = int(ranked[0]), torch.tensor([worst.steps]).to(decision.device)
    runner_up = worst.clouds[int(ranked[min(1, len(ranked) - 1)])]
    return GameResult(decision[None], worst.thetas[best], worst.clouds[best], runner_up, (status,), steps, lower)
