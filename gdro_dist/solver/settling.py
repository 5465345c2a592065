"""The nominal decision for a sampler's draws, batched from its start to its stopping test."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.tensors import PerContext, choose, join_rows
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.custom import Problem
from gdro_dist.problems.protocols import is_convex
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.descent import Descent, unless_runaway
from gdro_dist.solver.form import Form
from gdro_dist.solver.loop import Player, play, record
from gdro_dist.solver.minimise import BATCHED, best_responses, minimise
from gdro_dist.solver.stationarity import is_settled

_TOLERANCE = 3e-4  # of the loss's spread: what a step must promise for descent to go on
_GAIN = 3e-3  # of the same: what may be left to gain along a valley
_MOST_STEPS = 96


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
    passed: Tensor


@dataclass
class _Settling(Player[_Settled]):
    """Descent until no step promises a gain, and the score test passes."""

    law: FixedPoints
    descent: Descent
    passed: Tensor

    def round(self) -> Tensor:
        descent = self.descent
        self.passed = descent.round()
        record(self.law.problem, "descent", descent.lowest)
        if self.passed.any():
            assert descent.rprop is not None
            rested = self.passed & descent.lowest.isfinite()
            self.passed = is_settled(
                self.law, descent.best, descent.rprop, _GAIN * self.law.respond(descent.best).spread, rested
            )
        return self.passed | (descent.count >= descent.budget)

    def outcome(self) -> _Settled:
        return _Settled(self.descent.best, self.passed)


def settled_response(law: FixedPoints, start: Tensor) -> BestResponse:
    """The best response to a law of equally likely draws. A context that does not settle takes the exact path."""
    region, steps = Form.of(law.problem, start).region, min(law.problem.descent_steps, _MOST_STEPS)
    descent = Descent.begin(law, start, region, _TOLERANCE, steps, keeps_cuts=False)
    end = play(_Settling(law, descent, torch.zeros_like(descent.lowest, dtype=torch.bool)))
    reply = BestResponse.of(end.decision)
    if not len(rows := (~end.passed).nonzero()[:, 0]):
        return reply
    exact = minimise(law.take(rows), unless_runaway(end.decision, start)[rows])
    places = torch.arange(len(start)).index_put((rows.cpu(),), len(start) + torch.arange(len(rows)))
    return join_rows([reply, exact]).take(places.to(start.device))
