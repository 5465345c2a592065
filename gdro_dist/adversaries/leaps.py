"""Proposals for a scenario's move that its own slopes would never make.

Where a loss is capped, stepped or flat around a scenario, no tangent plane points to the harm that lies further out.
These proposals look there at random, and borrow what other scenarios have found. The oracle keeps one only if the true
loss rewards it. Moves and slopes are [B, M, C, D], in the ball's units.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gdro_dist.adversaries.move_bounds import MoveBounds
from gdro_dist.core.tensors import per_row

_SHARED = 256  # the most targets that each scenario chooses among
_DECADES = 3.0  # over which random lengths range
_HALVINGS = 9
_CHANGES = 4  # of each move, in a round


class Noise:
    """One round's random numbers. All contexts get the same, so none depends on which others share its batch."""

    def __init__(self, like: Tensor, seed: int) -> None:
        self.like, self.seed, self._generator = like, seed, torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator).to(self.like)

    def factors(self, *shape: int) -> Tensor:
        """From 1 to 1,000, evenly in the logarithm."""
        return 10 ** (_DECADES * torch.rand(shape, generator=self._generator)).to(self.like)

    def some_of(self, count: int) -> slice:
        """At most `_SHARED` of so many things, and others in the next round."""
        stride = -(-count // _SHARED)
        return slice(self.seed % stride, None, stride)


def _places(bounds: MoveBounds) -> Tensor:
    """The scenarios [B, M, D] in the ball's units, from their mean."""
    return bounds.units.measured(bounds.points - bounds.points.mean(1, keepdim=True))


def _rows(values: Tensor, chosen: Tensor) -> Tensor:
    """The rows `chosen` [B, M, K] of values [B, N, D], as [B, M, K, D]."""
    return values[torch.arange(len(chosen), device=chosen.device)[:, None, None], chosen]


def up_to_the_cap(bounds: MoveBounds, moves: Tensor, losses: Tensor, slopes: Tensor) -> Tensor:
    """The shortest move at which each tangent plane reaches the highest loss that its scenario has met."""
    heights = losses - (slopes * moves).sum(3)
    ways = bounds.steepest(slopes)
    lengths = (losses.amax(2, keepdim=True) - heights) / (slopes * ways).sum(3)
    return lengths.nan_to_num(0.0, 0.0, 0.0)[..., None] * ways


def small_changes(moves: Tensor, noise: Noise) -> Tensor:
    """The moves a little longer or shorter. Half of them are also turned a little."""
    moves = moves.repeat(1, 1, _CHANGES, 1)
    samples, options, size = moves.shape[1:]
    stretch = moves * noise.normal(samples, options, 1).sign()
    turn = moves.norm(dim=3, keepdim=True) * noise.normal(samples, options, size) / size**0.5
    turn[:, :, : options // 2] = 0
    return moves + (stretch + turn) / noise.factors(samples, options, 1)


def _shortened(moves: Tensor, losses: Callable[[Tensor], Tensor]) -> Tensor:
    """Each move cut back, by bisection, to the edge of the plateau on which it ends."""
    heights = losses(moves)
    enough = torch.ones_like(heights)
    for halving in range(1, _HALVINGS + 1):
        tried = enough - 0.5**halving
        enough = torch.where(losses(tried[..., None] * moves) >= heights, tried, enough)
    return enough[..., None] * moves


def along_the_edge(bounds: MoveBounds, moves: Tensor, losses: Callable[[Tensor], Tensor], noise: Noise) -> Tensor:
    """The moves turned, sent further, and cut back. So they slide along a step towards its nearest point."""
    samples, options, size = moves.shape[1:]
    turn = moves.norm(dim=3, keepdim=True) * noise.normal(samples, options, size) / size**0.5
    return _shortened(bounds.held(1.3 * (moves + turn / noise.factors(samples, options, 1) ** 0.5)), losses)


def leaps(
    bounds: MoveBounds, moves: Tensor, losses: Callable[[Tensor], Tensor], price: Tensor, noise: Noise
) -> list[Tensor]:
    """Random moves; and each scenario's best among their ends and the ends of all `moves`, at two prices."""
    samples, size = bounds.points.shape[1:]
    options = -(-_SHARED // samples)
    lengths = per_row(bounds.size, moves) * noise.factors(samples, options, 1) / 10
    random = bounds.held(lengths * noise.normal(samples, options, size) / size**0.5)

    known, some, places = torch.cat([random, moves], 2), noise.some_of(samples), _places(bounds)
    targets, heights = (places[:, :, None] + known)[:, some].flatten(1, 2), losses(known)[:, some].flatten(1)
    costs = per_row(price, places) * torch.cdist(places, targets, bounds.norm) ** bounds.power
    chosen = torch.stack([(heights[:, None] - share * costs).argmax(2) for share in (1, 0.1)], 2)
    return [random, _shortened(_rows(targets, chosen) - places[:, :, None], losses)]
