"""Worst-case reweighting within a KL budget, which KL and Sinkhorn DRO share.

The points come in groups of one size, and each group keeps its probability. The adversary reweights inside the
groups, subject to KL(p ‖ nominal) ≤ budget. The optimum is p ∝ nominal · exp(β · loss), with one β per context.
Newton's method finds the β at which the budget is just spent (Hu and Hong, 2013).
"""

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import WeightBall
from gdro_dist.core.precision import wide
from gdro_dist.core.tensors import tiny

_LOG_BETA_RANGE, _DESCENT_RANGE = (-20.0, 25.0), 5.0  # for losses of unit spread
_LEAST = 1e-300
_MOST_STEPS, _SPENT = 80, 4e-7  # of Newton's method, and the share of the budget that it may leave


def kl_divergence(weights: Tensor, nominal: Tensor) -> Tensor:
    weights, nominal = weights.double(), nominal.double()
    return torch.xlogy(weights, weights / nominal.clamp(min=1e-300)).sum(1).clamp(min=0)


def _scores(losses: np.ndarray, nominal: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The losses [B, G, N] in units of their spread, and with 0 for the highest that is possible in each group."""
    centred = losses - (inner * losses).sum(2, keepdims=True)
    centred /= np.abs(centred).max((1, 2), keepdims=True).clip(_LEAST)  # a square could overflow
    spread = np.sqrt((nominal * centred**2).sum((1, 2), keepdims=True))
    highest = centred.max(2, keepdims=True, where=nominal > 0, initial=-np.inf)
    return np.where((nominal > 0) & (spread > 0), centred - highest, 0.0) / np.where(spread > 0, spread, 1.0)


def _exact(losses: np.ndarray, nominal: np.ndarray, budget: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For [B, G, N]: the worst probabilities, whose KL is never above the budget [B], and log β [B]."""
    mass = nominal.sum(2)
    inner = nominal / mass[..., None].clip(_LEAST)
    scores, aim = _scores(losses, nominal, inner), budget * (1 - _SPENT / 2)
    low, high = (np.full(len(budget), end) for end in _LOG_BETA_RANGE)
    log_beta, worst = (0.5 * np.log(2 * budget.clip(_LEAST))).clip(low, high), inner.copy()  # for a small budget

    rows = np.arange(len(budget))
    for _ in range(_MOST_STEPS):
        exponents = np.maximum(scores[rows] * np.exp(log_beta[rows])[:, None, None], -700)
        raised = inner[rows] * np.exp(exponents)
        sums = raised.sum(2).clip(_LEAST)
        tilted = raised / sums[..., None]
        mean = (tilted * exponents).sum(2)
        spent = (mass[rows] * (mean - np.log(sums))).sum(1).clip(_LEAST)
        rate = (mass[rows] * ((tilted * exponents**2).sum(2) - mean**2)).sum(1).clip(_LEAST)  # d spent / d log β

        fits, tried = spent <= budget[rows] * (1 - _SPENT / 4), log_beta[rows]
        worst[rows[fits]], low[rows[fits]], high[rows[~fits]] = tilted[fits], tried[fits], tried[~fits]
        step = (np.log(aim[rows].clip(_LEAST) / spent) * np.minimum(spent / rate, 1e6)).clip(-5, 5)
        is_inside = (low[rows] < tried + step) & (tried + step < high[rows])
        log_beta[rows] = np.where(is_inside, tried + step, (low[rows] + high[rows]) / 2)
        # Once the tilt no longer changes with β, all probability is on the highest losses.
        is_done = fits & ((spent >= budget[rows] * (1 - _SPENT)) | ((rate < _SPENT**2) & (tried > 0)))
        if not len(rows := rows[~(is_done | (high[rows] - low[rows] < _SPENT))]):
            break
    return worst * mass[..., None], low


class TiltBall(WeightBall):
    def __init__(self, groups: int = 1) -> None:
        self.groups = groups
        self.log_beta: Tensor | None = None

    def _solved(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        grouped = (wide(part).view(len(part), self.groups, -1).numpy() for part in (losses, nominal))
        weights, log_beta = _exact(next(grouped), next(grouped), wide(radius).numpy())
        return torch.from_numpy(weights).flatten(1).to(losses), torch.from_numpy(log_beta).to(losses)

    def worst(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        return self._solved(losses, nominal, radius)[0]

    def surrogate(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The dual [log E exp(β f) + budget] / β. Any β bounds the worst case, so one Newton step a call is enough."""
        values = losses.detach()
        if self.log_beta is None:
            self.log_beta = self._solved(values, nominal, radius)[1].clamp(-_DESCENT_RANGE, _DESCENT_RANGE)
        base = nominal.view(len(losses), self.groups, -1)
        mass = base.sum(2, keepdim=True)
        inner = base / mass.clamp(min=tiny(base))
        means = (inner * values.view_as(base)).sum(2, keepdim=True)
        centred = values.view_as(base) - means
        spread = (base * centred.square()).sum((1, 2)).sqrt().clamp(min=tiny(values) ** 0.5)
        beta = self.log_beta.exp() / spread
        exponents = centred * beta[:, None, None]
        logits = exponents + inner.clamp(min=tiny(base)).log()
        totals = logits.logsumexp(2, keepdim=True)
        weights, ratios = (logits - totals).clamp(min=-60).exp(), exponents - totals
        within = (weights * ratios).sum(2, keepdim=True)
        divergence = (mass * within).sum((1, 2)).clamp(min=1e-12)
        slope = (mass * weights * (ratios - within).square()).sum((1, 2)).clamp(min=1e-12)
        step = ((radius / divergence).log() * divergence / slope).clamp(-0.5, 0.5)
        self.log_beta = (self.log_beta + step).clamp(-_DESCENT_RANGE, _DESCENT_RANGE)
        dual = (mass * means).sum((1, 2)) + ((mass * totals).sum((1, 2)) + radius) / beta
        weights = (mass * weights).flatten(1)
        return dual + (weights * (losses - values)).sum(1), weights

    def pulled_in(self, weights: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        # KL is convex, so a share s of the way from the nominal has at most s times the divergence.
        share = (radius * (1 - 1e-5) / kl_divergence(weights, nominal).clamp(min=1e-300)).clamp(max=1)
        return torch.lerp(nominal, weights, share.to(weights)[:, None])
