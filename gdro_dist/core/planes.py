"""The exact projection onto a box cut by one plane, for any batch of points at once."""

import torch
from torch import Tensor

from gdro_dist.core.tensors import tiny

_AT_ONCE = 2**16  # numbers. Below this, trying every end at once takes fewer kernels than a binary search


def _bracket(
    points: Tensor, normal: Tensor, total: Tensor, lower: Tensor, upper: Tensor, ends: Tensor
) -> tuple[Tensor, Tensor]:
    """The places [..., 1] of the two neighbours among the sorted `ends` [..., E] that t lies between."""

    def is_short(t: Tensor) -> Tensor:
        return ((points - t.nan_to_num() * normal).clamp(lower, upper) * normal).sum(-1, keepdim=True) > total

    count = ends.shape[-1]
    if points.numel() * count <= _AT_ONCE:
        before = is_short(ends[..., 1:-1].movedim(-1, 0)[..., None]).sum(0)
        return before, before + 1
    before = torch.zeros_like(ends[..., :1], dtype=torch.long)
    after = before + count - 1
    for _ in range((count - 2).bit_length()):
        middle = (before + after) // 2
        goes_on = is_short(ends.gather(-1, middle))
        before, after = torch.where(goes_on, middle, before), torch.where(goes_on, after, middle)
    return before, after


def onto_plane(points: Tensor, normal: Tensor, total: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The nearest x to points [..., K] with normal · x = total [..., 1] and lower ≤ x ≤ upper.

    It is x(t) = clamp(points − t · normal) for some t. Each coordinate is between its bounds for one interval of t, and
    normal · x(t) falls as t grows, so a search over the intervals' ends finds which coordinates are free. Then t
    solves a linear equation, which autograd can follow. A coordinate that the normal leaves out is only clamped.
    """
    is_cut = normal != 0
    with torch.no_grad():
        crossings = [torch.where(is_cut, (points - bound) / normal, 0.0) for bound in (upper, lower)]
        enters, leaves = torch.minimum(*crossings), torch.maximum(*crossings)
        ends = torch.cat([enters, leaves], -1).sort().values
        before, after = _bracket(points, normal, total, lower, upper, ends)
        has_left, is_waiting = leaves <= ends.gather(-1, before), enters >= ends.gather(-1, after)
        is_free = is_cut & ~has_left & ~is_waiting
        bound = torch.where(has_left == (normal > 0), lower, upper)

    start = torch.where(is_free | ~is_cut, points, bound)
    direction = normal * is_free
    excess = (start * normal).sum(-1, keepdim=True) - total
    steepness = direction.square().sum(-1, keepdim=True).clamp(min=tiny(points))
    return (start - excess * (direction / steepness)).clamp(lower, upper)
