"""Contexts that are solved together, and how a method reports on them."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.batched import BatchedProblem
from gdro_dist.problems.search import BestResponse
from gdro_dist.solver.solution import Certificate, Solution
from gdro_dist.status import Status
from gdro_dist.tensors import flat, take_rows


@dataclass(frozen=True)
class Start:
    """Where a solve at a smaller radius ended."""

    radius: Tensor
    theta: Tensor
    decision: Tensor


@dataclass
class WarmStart:
    """Carries the end of one solve to the next radius of a path."""

    start: Start | None = None

    def take(self, index: Any) -> "WarmStart":
        return WarmStart()


@dataclass(frozen=True)
class Batch:
    """What a method gets: the `problem`, the model's `draws`, each `radius`, and the `nominal` decisions.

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
    reply: BestResponse  # the best response to the nominal scenarios
    basins: Tensor  # [B, K, ...], the local optima against the nominal scenarios, best first
    budget: Tensor | None = None  # [B], the most ascent steps, in place of the method's own
    fixed: Tensor | None = None  # [B, ...], a decision to attack and leave unchanged
    scale: Tensor | None = None  # [B, D], these contexts' rows of the method's scale
    decisions_only: bool = False  # nothing will read the certificates
    trail: WarmStart = field(default_factory=WarmStart)

    @property
    def nominal(self) -> Tensor:
        return self.basins[:, 0]

    def take(self, index: Any) -> "Batch":
        return take_rows(self, index)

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
            unmoved = scenarios is None and weights is None
            divergence = torch.full_like(self.radius, 0.0 if unmoved else math.nan)
            checks = exactly(divergence) | (checks or {})
        scenarios = self.draws.scenarios if scenarios is None else scenarios
        count, samples, _ = scenarios.shape
        weights = self.draws.weights if weights is None else weights
        if worst_case_loss is None:
            worst_case_loss = self.problem.expected_loss(decision, scenarios, weights)
        finite = (worst_case_loss.isfinite() & flat(decision).isfinite().all(1)).tolist()
        status = status or (Status.UNCHECKED,) * count
        checks = dict(checks or {})
        if "lower_bound" in checks:  # it rests on adversaries in the ball, and must survive rounding
            lower = checks["lower_bound"].to(scenarios)
            lower = torch.minimum(lower - torch.finfo(lower.dtype).eps * lower.abs(), worst_case_loss)
            unfounded = [not ok or state in (Status.INFEASIBLE, Status.NON_FINITE) for state, ok in zip(status, finite)]
            checks["lower_bound"] = lower.masked_fill(torch.tensor(unfounded).to(lower.device), math.nan)
        unknown = {each.name: scenarios.new_full((count,), math.nan) for each in dataclasses.fields(Certificate)}
        return Solution(
            decision=decision,
            nominal_scenarios=self.draws.scenarios,
            scenarios=scenarios,
            weights=scenarios.new_full((count, samples), 1 / samples) if weights is None else weights,
            worst_case_loss=worst_case_loss,
            nominal_loss=self.problem.expected_loss(decision, self.draws.scenarios, self.draws.weights),
            divergence=divergence,
            status=tuple(state if ok else Status.NON_FINITE for state, ok in zip(status, finite)),
            steps=torch.zeros(count, dtype=torch.long, device=scenarios.device) if steps is None else steps,
            certificate=Certificate(**(unknown | checks)),
        )

    def nominal_solution(self) -> Solution:
        status = self.reply.status if self.fixed is None else (Status.CONVERGED,) * len(self.radius)
        decision = self.nominal if self.fixed is None else self.fixed
        return self.solution(decision, checks={"lower_bound": self.reply.lower}, status=status)

    def rows(self) -> Iterator["Batch"]:
        return (self.take(slice(row, row + 1)) for row in range(len(self.radius)))

    @property
    def runs_batched(self) -> bool:
        """Whether the problem's batched steps apply. Otherwise each context gets a search of its own."""
        return isinstance(self.problem, BatchedProblem) and self.draws.weights is None

    def expectation(self) -> tuple[Any, ...]:
        """For a batch of one context: the arguments of an `Expectation` over its nominal scenarios."""
        weights = None if self.draws.weights is None else self.draws.weights[0]
        return self.problem.single_loss(), self.nominal.shape[1:], self.draws.scenarios[0], weights


def make_batch(
    problem: DecisionProblem, draws: Draws, radius: Tensor, budget: Tensor | None = None, start: Tensor | None = None
) -> Batch:
    """A batch with its nominal problem solved, from `start` [B, ...] if given."""
    problem = problem.bind(draws.contexts, draws.outcome_shape, draws.records)
    problem.check(draws.scenarios)
    with torch.no_grad():
        reply, basins = problem.replies(
            draws.scenarios, draws.weights, None if start is None else problem.project(start)
        )
        problem.check_decision_slopes(draws.scenarios, reply.decision)
    return Batch(problem, draws, radius.to(draws.scenarios), reply, basins, budget)


def exactly(divergence: Tensor) -> dict[str, Tensor]:
    """The certificate of a divergence that is computed without error."""
    return {"divergence_lower": divergence, "divergence_upper": divergence}
