"""The best decision against an oracle on a sampler's draws, batched from its start to its stopping test.

Rprop descends until no step promises a gain, and the test of `stationarity` passes. That proves no bound. It says that
the decision is the best to within the noise of the draws.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.core.precision import wide
from gdro_dist.core.tensors import PerContext, choose
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.custom import Problem
from gdro_dist.problems.protocols import is_convex
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.descent import Descent, unless_runaway
from gdro_dist.solver.loop import IterativeSolver, iterate, record
from gdro_dist.solver.minimise import best_responses
from gdro_dist.solver.stationarity import is_settled
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.tolerance import BATCHED

_MOST_STEPS = 96
_VALLEY = 10  # times the gap: what may be left to gain along a valley


def rough_start(problem: DecisionProblem, points: Tensor, start: Tensor | None) -> tuple[BestResponse, Tensor]:
    """As `best_responses`, by a short descent. A user's problem is also tried from the mean of the outcomes.

    A convex loss needs only the better of the two starts. A capped one may be flat at either, so both are descended.
    """
    guess = problem.guess(points) if start is None and isinstance(problem, Problem) else None
    if guess is None:
        return best_responses(problem, points, None, start, BATCHED)
    starts = [guess, *problem.starts(points)]
    if is_convex(problem):
        losses = [problem.expected_loss(each, points).nan_to_num(torch.inf) for each in starts[:2]]
        return best_responses(problem, points, None, choose(losses[0] < losses[1], *starts[:2]), BATCHED)
    reply, basins = best_responses(problem, points, None, starts, BATCHED)
    return reply, basins[:, : len(starts) - 1]


@dataclass(frozen=True)
class _Settled(PerContext):
    decision: Tensor
    value: Tensor
    passed: Tensor


@dataclass
class _Settling(IterativeSolver[_Settled]):
    descent: Descent
    passed: Tensor

    def round(self) -> Tensor:
        descent = self.descent
        self.passed = descent.round() & descent.lowest.isfinite()
        record(descent.oracle.problem, "descent", descent.lowest)
        if self.passed.any():
            assert descent.rprop is not None
            enough = _VALLEY * descent.gap * descent.unit
            self.passed = is_settled(descent.oracle, descent.best, descent.rprop, enough, self.passed)
        return self.passed | (descent.count >= descent.budget)

    def outcome(self) -> _Settled:
        return _Settled(self.descent.best, self.descent.lowest, self.passed)


def settle(oracle: Oracle, start: Tensor, gap: float) -> BestResponse:
    """A context that does not settle is `budget_exhausted`. `gap` is the share of the cuts' spread to stop at."""
    region, steps = Structure.of(oracle.problem, start).region, min(oracle.problem.descent_steps, _MOST_STEPS)
    descent = Descent.begin(oracle, start, region, gap, steps)
    end = iterate(_Settling(descent, torch.zeros_like(descent.lowest, dtype=torch.bool)))
    return replace(BestResponse.of(unless_runaway(end.decision, start), end.passed), value=wide(end.value))
