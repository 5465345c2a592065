"""Worst-case reweighting within a KL budget, which KL and Sinkhorn DRO share.

Losses are [B, G, N]: G equally likely groups of N points. The adversary reweights inside each group,
subject to mean_g KL(p_g ‖ uniform) ≤ budget. The optimum is p ∝ exp(β · loss), with one β per context.
"""

import math

import torch
from torch import Tensor

from gdro_dist.problems.descent import minimize
from gdro_dist.solver.batch import Batch
from gdro_dist.tensors import tiny

_LOG_BETA_RANGE = (-14.0, 9.0)


def _standardized(losses: Tensor) -> Tensor:
    centred = losses - losses.mean(2, keepdim=True)
    return centred / centred.square().mean((1, 2), keepdim=True).sqrt().clamp(min=tiny(losses))


def _tilted(scores: Tensor, log_beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weights [B, G, N], their KL [B], and its derivative in log β [B]."""
    log_weights = (scores * log_beta.exp()[:, None, None]).log_softmax(2).clamp(min=-60)
    weights = log_weights.exp()
    negentropy = (weights * log_weights).sum(2, keepdim=True)
    slope = (weights * (log_weights - negentropy).square()).sum(2).mean(1)
    return weights, negentropy.mean((1, 2)) + math.log(scores.shape[2]), slope


def exact_tilt(losses: Tensor, budget: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The worst weights, their KL (never above the budget) and log β, by bisection."""
    scores = _standardized(losses.double())
    low, high = (torch.full_like(scores[:, 0, 0], end) for end in _LOG_BETA_RANGE)
    for _ in range(32):
        middle = (low + high) / 2
        inside = _tilted(scores, middle)[1] <= budget
        low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
    weights, divergence, _ = _tilted(scores, low)
    return weights.to(losses), divergence.clamp(min=0).to(losses), low.to(losses)


def solve_tilted(batch: Batch, points: Tensor, budget: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The robust decision against points [B, G, N, D], with the worst weights [B, G, N] and their KL.

    Descends the dual mean_g [log mean_n exp(β f) + budget] / β. Any β bounds the worst case from above,
    so one Newton step on β per step of the decision is enough.
    """
    problem, outcomes = batch.problem, points.flatten(1, 2)

    def losses(decision: Tensor) -> Tensor:
        return problem.loss(decision, outcomes).view(points.shape[:3])

    log_beta = exact_tilt(losses(batch.nominal), budget)[2].clamp(-5.0, 5.0)

    def dual(decision: Tensor) -> Tensor:
        nonlocal log_beta
        values = losses(decision)
        scores = _standardized(values.detach())
        _, divergence, slope = _tilted(scores, log_beta)
        divergence = divergence.clamp(min=1e-12)
        step = ((budget / divergence).log() * divergence / slope.clamp(min=1e-12)).clamp(-0.5, 0.5)
        log_beta = (log_beta + step).clamp(-5.0, 5.0)
        centred = values - values.detach().mean(2, keepdim=True)
        spread = centred.detach().square().mean((1, 2)).sqrt().clamp(min=tiny(values) ** 0.5)
        beta = log_beta.exp() / spread
        soft_maximum = (centred * beta[:, None, None]).logsumexp(2).mean(1) - math.log(points.shape[2])
        return values.detach().mean((1, 2)) + (soft_maximum + budget) / beta

    decision = batch.fixed
    if decision is None:
        decision = minimize(dual, batch.nominal, problem, problem.decision_scale(outcomes))[0]
    weights, divergence, _ = exact_tilt(losses(decision), budget)
    return decision, weights, divergence
