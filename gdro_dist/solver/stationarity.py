"""The batched stopping test for a decision: no slope is left that the draws can tell from noise.

With M draws, the mean gradient g at the true optimum is not 0, but noise with the covariance Σ / M of one draw's
gradient. A decision passes if the entries of g are on average no larger than their standard errors. A narrow valley
can hide from that, but not from Rao's score M gᵀ Σ⁻¹ g, which is about K at the optimum of a decision with K entries.
Where the score is larger, one step along Σ⁻¹ g is tried, and the decision fails if that gains enough.

On a kink that many draws share, as with counts, the gradient is large on both sides. There the test is made at corners
of a small box around the decision, on those slopes alone that still lead away from it. A kink across several entries
fails that, and is left to the exact path.
"""

import copy
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.tensors import PerContext, flat, tiny
from gdro_dist.solver.descent import Rprop

_FEWEST_GROUPS, _GROUPS_PER_ENTRY = 64, 3  # of draws, whose gradients estimate Σ
_LEAST_RIDGE = 1e-4  # on the diagonal of Σ's correlations
_SLIGHT = 0.02  # of the steepest slope on the way: what stands for the noise of an entry that no draw affects
_CORNER = 4.0  # in lengths of the descent's last steps


@functools.lru_cache(maxsize=8)
def _shuffled(samples: int, device: torch.device) -> Tensor:
    """Neighbours in a Sobol sequence balance each other, which would hide their noise."""
    with torch.inference_mode(False):
        return torch.randperm(samples, generator=torch.Generator().manual_seed(0)).to(device)


@dataclass(frozen=True)
class _Noise(PerContext):
    """Of the mean gradient."""

    errors: Tensor  # [B, K], each entry's standard error
    factor: Tensor  # [B, K, K], Cholesky's, of their correlations

    @classmethod
    def at(cls, oracle: Oracle, decision: Tensor, least: Tensor) -> "_Noise":
        (count, samples, _), size = oracle.points.shape, decision[0].numel()
        groups = max(min(max(_FEWEST_GROUPS, _GROUPS_PER_ENTRY * size), samples // 2), 1)
        order = _shuffled(samples, decision.device)[: samples - samples % groups]
        points = oracle.cloud.index_select(1, order).view(count * groups, samples // groups, -1)
        rows = torch.arange(count * groups, device=decision.device) // groups
        each = FixedPoints.nominal(oracle.problem.take(rows), points, None).respond(decision[rows]).gradient

        each = each.reshape(count, groups, size).nan_to_num(0.0, 0.0, 0.0)
        each = each - each.mean(1, keepdim=True)
        largest = each.abs().amax(1, keepdim=True).clamp(min=tiny(each))  # a square could overflow
        lengths = torch.linalg.vector_norm(each / largest, dim=1, keepdim=True)
        unit = each / largest / lengths.clamp(min=1)
        correlations = unit.mT @ unit
        # With few groups for so many entries, the correlations are mostly noise themselves.
        correlations.diagonal(dim1=1, dim2=2).fill_(1 + max(size / groups - 0.5, _LEAST_RIDGE))
        return cls(torch.maximum((largest * lengths)[:, 0] / groups, least), torch.linalg.cholesky_ex(correlations)[0])

    def _scores(self, slope: Tensor) -> Tensor:
        return torch.where(slope == 0, 0.0, slope / self.errors)

    def explains_entries(self, slope: Tensor) -> Tensor:
        """[B], for a slope [B, K]: its entries, each against its own error, are no larger than noise on average."""
        return self._scores(slope).square().sum(1) <= slope.shape[1]

    def natural(self, slope: Tensor) -> Tensor:
        """M Σ⁻¹ g [B, K], on the entries that have any noise."""
        weights = self.errors.reciprocal().nan_to_num(0.0, 0.0, 0.0)
        whitened = torch.linalg.solve_triangular(self.factor, (slope * weights)[..., None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, whitened, upper=True)[..., 0] * weights


def _feasible_slope(oracle: Oracle, decision: Tensor, gradient: Tensor, steps: Tensor, coupled: Tensor) -> Tensor:
    """[B, K]: the part of the gradient that a step can follow without leaving the set."""
    steepest = flat(gradient.abs() * coupled).amax(1).view(-1, *[1] * (gradient.ndim - 1))
    rate = steps / torch.where(coupled, steepest, gradient.abs()).clamp(min=tiny(gradient) ** 0.5)
    return flat((decision - oracle.problem.project(decision - rate * gradient)) / rate)


def _corners(size: int, like: Tensor) -> Tensor:
    """Signs [C, K]. Any two entries have each of the four pairs of signs at some corner."""
    entries = torch.arange(size, device=like.device)
    halves = [0 * entries, *(entries // 2**bit % 2 for bit in range((size - 1).bit_length()))]
    signs = 1 - 2 * torch.stack(halves).to(like.dtype)
    return torch.cat([signs, -signs])


def _is_bracketed(oracle: Oracle, decision: Tensor, steps: Tensor, coupled: Tensor, noise: _Noise) -> Tensor:
    """[B]: at each corner, the slopes that lead away from the decision are only noise."""
    is_bracketed = torch.ones(len(decision), dtype=torch.bool, device=decision.device)
    for signs in _corners(decision[0].numel(), decision):
        signs = signs.view(decision.shape[1:]) * ~coupled
        corner = oracle.problem.project(decision + _CORNER * steps * signs)
        slope = _feasible_slope(oracle, corner, oracle.respond(corner).gradient, steps, coupled)
        is_bracketed &= noise.explains_entries(torch.where(slope * signs.flatten(1) > 0, 0.0, slope))
        if decision.is_cpu and not is_bracketed.any():  # a device would wait for the answer
            break
    return is_bracketed


def is_settled(oracle: Oracle, decision: Tensor, rprop: Rprop, enough: Tensor, tested: Tensor) -> Tensor:
    """[B]: whether each of the `tested` decisions [B, ...] is stationary against an oracle on equally likely draws.

    rprop: the descent that led there. enough: the least gain [B] that is progress.
    """
    coupled = torch.zeros_like(decision, dtype=torch.bool) if rprop.coupled is None else rprop.coupled
    steps = rprop.step.maximum(torch.finfo(decision.dtype).eps ** 0.75 * decision.abs())
    cut = oracle.respond(decision)
    noise = _Noise.at(oracle, decision, _SLIGHT * flat(rprop.steepest))
    slope = _feasible_slope(oracle, decision, cut.gradient, steps, coupled)

    # Along a parabola, a step that promises twice some gain keeps half of it just if the minimum lies that far down.
    way = noise.natural(slope) * (slope != 0)
    score = (way * slope).sum(1)
    tested, is_flat = tested.clone(), noise.explains_entries(slope)
    tried = oracle.problem.project(decision - (way * (2 * enough / score)[:, None]).nan_to_num().view_as(decision))
    if oracle.exact or (tested & (score > slope.shape[1])).any():  # an oracle that searches is worth the wait
        tested &= ~((score > slope.shape[1]) & (cut.value - copy.copy(oracle).value(tried) > enough))
    if len(rows := (tested & ~is_flat).nonzero()[:, 0]):
        tested[rows] = _is_bracketed(oracle.take(rows), decision[rows], steps[rows], coupled[rows], noise.take(rows))
    return tested
