"""Deciding against an adversary that reweights fixed points."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from gdro_dist.precision import wide
from gdro_dist.problems.batched import BatchedProblem
from gdro_dist.problems.descent import minimize
from gdro_dist.problems.one_context import Expectation
from gdro_dist.problems.search import MAX_SEARCHED, BestResponse
from gdro_dist.solver.batch import Batch
from gdro_dist.status import Status
from gdro_dist.tensors import join_rows

_GAP = 1e-3  # of the worst-case loss, within which batched descent has converged
_AVERAGED = 0.5  # the last share of the steps, whose adversaries are mixed into a lower bound


class WeightBall(ABC):
    """The probabilities within a radius of the nominal ones. All tensors are [B, N] but the radius [B]."""

    @abstractmethod
    def worst(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        """The probabilities with the highest expected loss."""

    def surrogate(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """What batched descent lowers [B], and probabilities near the worst. A ball may have a cheaper way."""
        weights = self.worst(losses.detach(), nominal, radius)
        return (weights * losses).sum(1), weights

    def pulled_in(self, weights: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        """A mixture of the surrogate's probabilities, made to lie inside the ball."""
        return weights


def _searched(
    batch: Batch, ball: WeightBall, points: Tensor, nominal: Tensor, radius: Tensor, start: Tensor
) -> BestResponse:
    base, own = wide(nominal), wide(radius)

    def weigh(losses: np.ndarray) -> np.ndarray:
        return ball.worst(torch.from_numpy(losses)[None], base, own)[0].numpy()

    objective = Expectation(batch.problem.single_loss(), start.shape[1:], points[0], base[0], weigh)
    return batch.problem.search(objective, start[0], bool(batch.reply.seems_convex))


def _descended(batch: Batch, ball: WeightBall, points: Tensor, nominal: Tensor, radius: Tensor) -> BestResponse:
    problem, total, steps = batch.problem, torch.zeros_like(nominal), 0
    assert isinstance(problem, BatchedProblem)

    def surrogate(decision: Tensor) -> Tensor:
        nonlocal steps
        value, weights = ball.surrogate(problem.loss(decision, points), nominal, radius)
        steps += 1
        if steps > _AVERAGED * problem.descent_steps:
            total.add_(weights)
        return value

    def worst(decision: Tensor) -> Tensor:
        losses = problem.loss(decision, points)
        return (ball.worst(losses.detach(), nominal, radius) * losses).sum(1)

    scale = problem.decision_scale(points)
    decision = minimize(surrogate, batch.nominal, problem, scale)[0]
    if batch.decisions_only:
        return BestResponse.of(decision, torch.zeros(len(decision), dtype=torch.bool))
    if not problem.cheap_response:
        return BestResponse.of(decision, problem.is_stationary(worst, decision, scale))
    mixture = ball.pulled_in(total / total.sum(1, keepdim=True), nominal, radius)
    lower, value = problem.replies(points, mixture)[0].lower, wide(worst(decision))
    return BestResponse.of(decision, value - lower <= _GAP * value.abs(), lower)


def decide(
    batch: Batch, ball: WeightBall, points: Tensor, nominal: Tensor, radius: Tensor
) -> tuple[BestResponse, Tensor]:
    """The robust decision against points [B, N, D] of probabilities `nominal` [B, N], and its worst ones."""

    def searched(row: int, start: Tensor) -> BestResponse:
        rows = slice(row, row + 1)
        return _searched(batch.take(rows), ball, points[rows], nominal[rows], radius[rows], start[rows])

    if batch.fixed is not None:
        found = BestResponse.of(batch.fixed)
    elif not isinstance(batch.problem, BatchedProblem):
        found = join_rows([searched(row, batch.nominal) for row in range(len(points))])
    else:
        found = _descended(batch, ball, points, nominal, radius)
        if batch.problem.convex and not batch.decisions_only and found.decision[0].numel() <= MAX_SEARCHED:
            found = join_rows(
                [
                    found.take(torch.tensor([row])) if status is Status.CONVERGED else searched(row, found.decision)
                    for row, status in enumerate(found.status)
                ]
            )
    losses = batch.problem.loss(found.decision, points)
    return found, ball.worst(losses.double(), nominal.double(), radius.double()).to(losses)
