"""Contexts that are solved together, and how a method reports on them."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.adversaries.families import Family
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.worst_generator import worst_generators
from gdro_dist.core.errors import notice
from gdro_dist.core.status import Status, flagged, rank, ranks
from gdro_dist.core.tensors import PerContext, flat, row_by_row, with_rows_replaced
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import solves_itself
from gdro_dist.problems.response import BestResponse
from gdro_dist.problems.support import support_of
from gdro_dist.solver.checks import check_constraints, check_decision_slopes, check_scenarios_apart
from gdro_dist.solver.minimise import best_responses, minimise
from gdro_dist.solver.penalty import solve_constrained
from gdro_dist.solver.probes import may_be_convex, mixes_scenarios
from gdro_dist.solver.settling import rough_start, settle
from gdro_dist.solver.solution import Certificate, Solution
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.tolerance import EXACT, ROUGH, Aim, Tolerance

_ROUGH_DRAWS = 128  # of a sampler's, which are enough to find a start
_SETTLED = 3e-4  # of the loss's spread: what a step must promise for the nominal descent to go on


@dataclass(frozen=True)
class Batch(PerContext):
    """What a method gets: the `problem`, the model's `draws`, each `radius`, and the `nominal` decisions.

    reply: the best response to the nominal scenarios.
    basins: [B, K, ...], the local optima against the nominal scenarios, best first.
    budget: [B], the most ascent steps, in place of the method's own.
    fixed: [B, ...], a decision to attack and leave unchanged.
    scale: [B, D], these contexts' rows of the method's scale.
    decisions_only: nothing will read the certificates.
    start: [B, ...], the decisions that the user asked to search from.
    is_rough: `nominal` is only near the nominal optimum.
    stays_batched: and batched descent may finish it, in place of the exact path.

    >>> class Mean(gd.Method):
    ...     def solve(self, batch):
    ...         return batch.solution(batch.draws.scenarios.mean(1))
    >>> found = gd.solve(problem, torch.tensor([[[1.0], [5.0]]]), method=Mean())
    >>> found.decision, str(found.status[0])
    (tensor([[3.]]), 'unchecked')
    """

    problem: DecisionProblem
    draws: Draws
    radius: Tensor  # [B]
    reply: BestResponse
    basins: Tensor
    budget: Tensor | None = None
    fixed: Tensor | None = None
    scale: Tensor | None = None
    decisions_only: bool = False
    start: Tensor | None = None
    is_rough: bool = False
    stays_batched: bool = False

    @property
    def nominal(self) -> Tensor:
        return self.basins[:, 0]

    @property
    def first_decision(self) -> Tensor:
        """The decisions that an adversary meets first: those to attack, or else the nominal ones."""
        return self.nominal if self.fixed is None else self.fixed

    @property
    def can_settle(self) -> bool:
        """Whether these are a sampler's draws, and the problem needs nothing that only the exact path can do."""
        structure = Structure.of(self.problem, self.nominal)
        is_simple = not structure.has_own_search if self.fixed is not None else structure.can_settle
        return is_simple and not self.draws.is_table and self.problem.cloud_size is None

    def bound(self, family: Family) -> BoundFamily:
        support = support_of(self.problem, self.draws.scenarios)
        return BoundFamily.build(family, dataclasses.replace(self.draws, fresh=None), support)

    def nominal_law(self) -> FixedPoints:
        return FixedPoints.nominal(self.problem, self.draws.scenarios, self.draws.weights)

    def best_against(self, oracle: Oracle, tolerance: Tolerance = EXACT) -> BestResponse:
        """A stress test keeps its decisions."""
        return minimise(oracle, self.nominal, tolerance) if self.fixed is None else BestResponse.of(self.fixed)

    def solution(
        self,
        decision: Tensor,
        scenarios: Tensor | None = None,
        divergence: Tensor | None = None,
        checks: dict[str, Tensor] | None = None,
        *,
        weights: Tensor | None = None,
        worst_case_loss: Tensor | None = None,
        status: tuple[Status, ...] | None = None,
        steps: Tensor | None = None,
    ) -> Solution:
        """A Solution with its losses filled in; `checks` are the Certificate's entries that are known.

        Without `scenarios` or `weights`, the worst case is the nominal one. Without a `status`, it is `unchecked`.
        """
        if divergence is None:
            is_nominal = scenarios is None and weights is None
            divergence = torch.full_like(self.radius, 0.0 if is_nominal else math.nan)
            checks = exactly(divergence) | (checks or {})
        scenarios = self.draws.scenarios if scenarios is None else scenarios
        count, samples, _ = scenarios.shape
        weights = self.draws.weights if weights is None else weights
        if worst_case_loss is None:
            worst_case_loss = self.problem.expected_loss(decision, scenarios, weights)
        broken = ~(worst_case_loss.isfinite() & flat(decision).isfinite().all(1))
        status = status or (Status.UNCHECKED,) * count
        status = flagged(status, broken, Status.NON_FINITE)
        checks = dict(checks or {})
        if "lower_bound" in checks:
            if self.fixed is None and (low := checks["lower_bound"].to(worst_case_loss) > worst_case_loss).any():
                # In single precision, a small loss that is a difference of large numbers has few right digits.
                law = FixedPoints.nominal(self.problem, scenarios, weights).precise()
                exact = law.respond(decision.double()).value.to(worst_case_loss)
                worst_case_loss = torch.where(low, exact.fmax(worst_case_loss), worst_case_loss)
            checks["lower_bound"], status = self._checked_bound(checks["lower_bound"], worst_case_loss, status)
        nominal = self.problem.loss(decision, self.draws.scenarios)
        nominal_loss = self.draws.mean(nominal)
        unknown = {field.name: scenarios.new_full((count,), math.nan) for field in dataclasses.fields(Certificate)}
        return Solution(
            decision=decision,
            nominal_scenarios=self.draws.scenarios,
            scenarios=scenarios,
            weights=scenarios.new_full((count, samples), 1 / samples) if weights is None else weights,
            worst_case_loss=worst_case_loss,
            nominal_loss=nominal_loss,
            loss_spread=self.draws.mean((nominal - nominal_loss[:, None]).square()).sqrt(),
            divergence=divergence,
            radius=self.radius,
            status=status,
            steps=torch.zeros(count, dtype=torch.long, device=scenarios.device) if steps is None else steps,
            certificate=Certificate(**(unknown | checks)),
        )

    def _checked_bound(
        self, lower: Tensor, worst: Tensor, status: tuple[Status, ...]
    ) -> tuple[Tensor, tuple[Status, ...]]:
        """The lower bound rounded down, where it has a basis. One above the value that was found is a fault to show."""
        rounding = 8 * torch.finfo(worst.dtype).eps
        unfounded = ranks(status) >= rank(Status.INFEASIBLE)
        lower = (lower - rounding * lower.abs()).masked_fill(unfounded.to(lower.device), math.nan).to(worst)
        # A decision under a stress test may lie outside the set, and so below the bound.
        crossed = (lower > worst + 16 * rounding * worst.abs()) & (self.fixed is None)
        if crossed.any():
            notice(
                "A lower bound came out above the loss that was found, so one of the two is wrong, and the status is "
                "`stalled`. Check that the loss is convex, and give the scenarios in float64."
            )
        return lower, flagged(status, crossed, Status.STALLED)

    def nominal_solution(self) -> Solution:
        whole = self._settled() if self.is_rough and self.stays_batched else self.finished()
        status = whole.reply.status if self.fixed is None else (Status.CONVERGED,) * len(self.radius)
        solution = self.solution(whole.first_decision, checks={"lower_bound": whole.reply.lower}, status=status)
        return dataclasses.replace(solution, worst_generators=worst_generators(self.problem, self.draws))

    def _settled(self) -> "Batch":
        if self.fixed is not None:
            return self
        if self.basins.shape[1] > 1 or mixes_scenarios(self.problem, self.draws.scenarios, self.nominal):
            return self.finished()
        law = self.nominal_law()
        reply = settle(law, self.nominal, _SETTLED)
        if len(rows := (ranks(reply.status) > rank(Status.CONVERGED)).nonzero()[:, 0].to(self.radius.device)):
            reply = with_rows_replaced(reply, rows, minimise(law.take(rows), reply.decision[rows]))
        return dataclasses.replace(self, reply=reply, basins=reply.decision[:, None], is_rough=False)

    def _within_constraints(self, row: slice) -> BestResponse:
        problem, draws = self.problem.take(row), self.draws.take(row)

        def nominal(_: int, derived: DecisionProblem) -> FixedPoints:
            return FixedPoints.nominal(derived, draws.scenarios, draws.weights)

        return solve_constrained(problem, draws, self.nominal[row], nominal, EXACT.gap)

    def finished(self) -> "Batch":
        """With the nominal problem solved in full, where so far it was only a place to start from."""
        if not self.is_rough:
            return self
        if self.problem.constraints:
            reply = row_by_row(self._within_constraints, len(self.radius))
            return dataclasses.replace(self, reply=reply, basins=reply.decision[:, None], is_rough=False)
        reply, basins = best_responses(self.problem, self.draws.scenarios, self.draws.weights, self.start)
        return dataclasses.replace(self, reply=reply, basins=basins, is_rough=False)


def bound_to(problem: DecisionProblem, draws: Draws) -> DecisionProblem:
    """The problem for these draws' contexts and model."""
    bound = problem.bind(draws.contexts, draws.outcome_shape, draws.records)
    bound.model_support = draws.support
    return bound


def make_batch(
    problem: DecisionProblem,
    draws: Draws,
    radius: Tensor,
    budget: Tensor | None = None,
    start: Tensor | None = None,
    tolerance: Tolerance = EXACT,
) -> Batch:
    """A batch with its nominal problem solved as far as the `tolerance` asks, from `start` [B, ...] if given."""
    problem, radius = bound_to(problem, draws), radius.to(draws.scenarios)
    problem.check(draws.scenarios)
    with torch.no_grad():
        start = None if start is None else problem.project(start)
        if problem.constraints:
            reply = BestResponse.of(problem.project(problem.starts(draws.scenarios)[0]) if start is None else start)
            check_constraints(problem, draws.scenarios, reply.decision)
            batch = Batch(problem, draws, radius, reply, reply.decision[:, None], budget, is_rough=True)
            return batch if tolerance.is_rough else batch.finished()

        is_rough = tolerance.is_rough and not solves_itself(problem)
        points, stays_batched = draws.scenarios, False
        if is_rough and not draws.is_table:
            points = points[:, :_ROUGH_DRAWS]
            can_settle = Structure.of(problem, problem.starts(points)[0]).can_settle
            stays_batched = can_settle and tolerance.aim is Aim.BATCHED_START
        if stays_batched:
            reply, basins = rough_start(problem, points, start)
        else:
            reply, basins = best_responses(
                problem, points, draws.weights, start, ROUGH if tolerance.is_rough else tolerance
            )
        check_decision_slopes(problem, draws.scenarios, reply.decision)
        if draws.weights is not None:
            check_scenarios_apart(problem, draws.scenarios, reply.decision)

        batch = Batch(problem, draws, radius, reply, basins, budget, start=start, is_rough=is_rough)
        if stays_batched:
            return dataclasses.replace(batch, stays_batched=True)
        if is_rough and not may_be_convex(problem, draws.scenarios, reply.decision):
            return batch.finished()  # a rough start may lie in a worse valley than the nominal optimum does
        return batch


def exactly(divergence: Tensor) -> dict[str, Tensor]:
    """The certificate of a divergence that is computed without error."""
    return {"divergence_lower": divergence, "divergence_upper": divergence}
