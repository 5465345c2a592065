"""Piecewise linear functions with knots at quantiles, and least squares on them.

Each is flat beyond its outer knots. So a move that is made of them is bounded, whatever the cloud's tails.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.core.tensors import PerContext, sorted_coordinates, tiny

_BEYOND = 5  # draws that lie past each outer knot
_RIDGE = 0.01  # of one draw's weight
_LIGHTEST = 1e-3  # of the mean weight


def _draw_weight(weights: Tensor) -> Tensor:
    """[B, 1]: the probability of one of the lighter draws. A tail that was sampled more densely has those."""
    light = weights.kthvalue(weights.shape[1] // 10 + 1, keepdim=True).values
    return light.clamp(_LIGHTEST / weights.shape[1], 1 / weights.shape[1])


def _levels(count: int, draw_weight: Tensor) -> Tensor:
    """[..., count]: evenly spaced normal scores, so that the knots lie closer in probability towards the tails."""
    furthest = torch.special.ndtri((_BEYOND * draw_weight).clamp(max=0.1))
    return torch.special.ndtr(furthest * torch.linspace(1, -1, count, device=furthest.device))


@functools.cache
def _ranks(count: int, samples: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return (_levels(count, torch.tensor(1 / samples)) * samples).long().to(device)


def quantile_knots(values: Tensor, weights: Tensor | None, count: int) -> Tensor:
    """Knots [B, count, C] for each column of values [B, M, C], whose rows have the probabilities `weights` [B, M]."""
    samples = values.shape[1]
    if weights is None:
        return sorted_coordinates(values).index_select(2, _ranks(count, samples, values.device)).mT.contiguous()
    ordered, order = values.mT.contiguous().sort(2)
    reached = weights[:, None].expand_as(ordered).gather(2, order).cumsum(2)
    levels = _levels(count, _draw_weight(weights))[:, None].to(reached)
    ranks = torch.searchsorted(reached, levels.expand(*reached.shape[:2], -1).contiguous())
    return ordered.gather(2, ranks.clamp(max=samples - 1)).mT.contiguous()


def _steepness(knots: Tensor) -> Tensor:
    """One over each ramp's width. A ramp of no width is 0 everywhere."""
    return knots.diff(dim=1).reciprocal().nan_to_num(0.0, 0.0, 0.0)


def ramps(values: Tensor, knots: Tensor) -> Tensor:
    """[B, C · (K − 1), M]: for values [B, M, C] and knots [B, K, C], a rise from 0 to 1 between each two knots."""
    feet, steepness = (part.mT.contiguous()[..., None] for part in (knots[:, :-1], _steepness(knots)))
    rises = (values.mT.contiguous()[:, :, None] - feet).mul_(steepness)
    return rises.clamp_(0, 1).flatten(1, 2)


def regression_on(features: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """The slopes [B, F, D] of targets [B, M, D] on features [B, F, M] and a constant."""
    weighted = (features - features @ weights[..., None]).mul_(weights[:, None])
    gram = weighted @ features.mT
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE / features.shape[2])
    return torch.linalg.solve_ex(gram, weighted @ targets)[0]


@dataclass(frozen=True)
class Hats(PerContext):
    """Each coordinate's own function, given by its heights [B, K, D] at that coordinate's knots.

    A value lies between two knots only. So nothing here grows with K, and the normal equations are tridiagonal.
    """

    cell: Tensor  # [B, D, M], the knot below each value. The draws come last, so that the kernels run along them
    share: Tensor  # [B, D, M], of the way to the next knot

    @classmethod
    def at(cls, values: Tensor, knots: Tensor) -> "Hats":
        """For values [B, M, D] and knots [B, K, D]."""
        values = values.mT.contiguous()
        position, rise = torch.zeros_like(values), torch.empty_like(values)
        for knot, steepness in zip(knots.mT.split(1, 2), _steepness(knots).mT.split(1, 2)):
            position += torch.sub(values, knot, out=rise).mul_(steepness).clamp_(0, 1)
        cell = position.floor().clamp_(max=knots.shape[1] - 2)
        return cls(cell.long(), position.sub_(cell))

    def __call__(self, heights: Tensor) -> Tensor:
        """The functions' values [B, M, D]."""
        heights = heights.mT.contiguous()
        return torch.addcmul(heights.gather(2, self.cell), heights.diff().gather(2, self.cell), self.share).mT

    def _by_cell(self, values: Tensor, knots: int) -> Tensor:
        return values.new_zeros(*values.shape[:2], knots).scatter_add_(2, self.cell, values)

    def inverse_gram(self, weights: Tensor, knots: int) -> Tensor:
        """[B, D, K, K], for draws of the probabilities `weights` [B, M]."""
        upper = weights[:, None] * self.share
        lower = weights[:, None] - upper
        beside = self._by_cell(lower * self.share, knots)
        diagonal = self._by_cell(lower, knots) - beside + (self._by_cell(upper, knots) - beside).roll(1, 2)
        gram = torch.diag_embed(beside[..., :-1], 1)
        return torch.linalg.inv_ex(gram + gram.mT + torch.diag_embed(diagonal + _RIDGE / weights.shape[1]))[0]

    def heights_for(self, targets: Tensor, weights: Tensor, inverse_gram: Tensor) -> Tensor:
        """The least-squares heights for targets [B, M, D]."""
        knots, weighted = inverse_gram.shape[2], targets.mT.contiguous() * weights[:, None]
        upper = self._by_cell(weighted * self.share, knots)
        moments = self._by_cell(weighted, knots) - upper + upper.roll(1, 2)
        return (inverse_gram * moments[:, :, None]).sum(3).mT


def knot_count(samples: int) -> int:
    """Enough knots to follow a kink, and few enough that each is fitted to many draws."""
    return max(round(0.75 * math.sqrt(min(samples, 1024))), 2)


def orthonormal(columns: Tensor) -> Tensor:
    """Gram and Schmidt's basis [B, D, I] of a few columns. A column that adds nothing becomes 0."""
    basis: list[Tensor] = []
    for column in columns.split(1, 2):
        for earlier in basis:
            column = column - earlier * (earlier * column).sum(1, keepdim=True)
        basis.append(torch.nn.functional.normalize(column, dim=1, eps=tiny(column) ** 0.5))
    return torch.cat(basis, 2)
