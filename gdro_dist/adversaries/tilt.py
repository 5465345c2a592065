"""Worst-case reweighting within a KL budget, which KL and Sinkhorn DRO share.

The points come in groups of one size, and each group keeps its probability. The adversary reweights inside the
groups, subject to KL(p ‖ nominal) ≤ budget. The optimum is p ∝ nominal · exp(β · loss), with one β per context.
"""

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from gdro_dist.adversaries.fixed_points import WeightBall
from gdro_dist.core.precision import wide
from gdro_dist.core.tensors import tiny

_LOG_BETA_RANGE, _DESCENT_RANGE = (-20.0, 25.0), 5.0  # for losses of unit spread


def kl_divergence(weights: Tensor, nominal: Tensor) -> Tensor:
    weights, nominal = weights.double(), nominal.double()
    return torch.xlogy(weights, weights / nominal.clamp(min=1e-300)).sum(1).clamp(min=0)


def _exact(losses: np.ndarray, nominal: np.ndarray, budget: float) -> tuple[np.ndarray, float]:
    """For one context's [G, N]: the worst probabilities, whose KL is never above the budget, and log β."""
    mass, possible = nominal.sum(1, keepdims=True), nominal > 0
    inner = nominal / np.maximum(mass, 1e-300)
    centred = losses - (inner * losses).sum(1, keepdims=True)
    largest = np.abs(centred).max()
    spread = largest and largest * np.sqrt((nominal * (centred / largest) ** 2).sum())
    if not spread > 0:
        return nominal, 0.0
    scores = np.where(possible, centred - centred.max(1, keepdims=True, where=possible, initial=-np.inf), 0) / spread

    def tilted(log_beta: float) -> tuple[np.ndarray, float]:
        exponents = np.maximum(scores * np.exp(log_beta), -700)
        raised = inner * np.exp(exponents)
        sums = np.maximum(raised.sum(1, keepdims=True), 1e-300)
        weights = raised * (mass / sums)
        return weights, (weights * exponents).sum() - (mass * np.log(sums)).sum() - budget

    low, log_beta = _LOG_BETA_RANGE
    if tilted(log_beta)[1] > 0:
        middle = 0.5 * np.log(2 * budget)  # the answer for a small budget
        is_near = tilted(middle - 1.5)[1] < 0 < tilted(middle + 1.5)[1]
        low, high = (middle - 1.5, middle + 1.5) if is_near else (low, log_beta)
        log_beta = low if tilted(low)[1] >= 0 else brentq(lambda trial: tilted(trial)[1], low, high, xtol=1e-9) - 1e-7
    return tilted(log_beta)[0], log_beta


class TiltBall(WeightBall):
    def __init__(self, groups: int = 1) -> None:
        self.groups = groups
        self.log_beta: Tensor | None = None

    def _solved(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        grouped = (wide(part).view(len(part), self.groups, -1).numpy() for part in (losses, nominal))
        weights, log_beta = zip(*(_exact(*row) for row in zip(*grouped, radius.tolist())))
        return torch.from_numpy(np.stack(weights)).flatten(1).to(losses), torch.tensor(log_beta).to(losses)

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
