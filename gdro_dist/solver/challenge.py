"""A quick, batched look for harm that ascent cannot see: a few draws sent far, across a kink that no slope shows.

Each of a few draws tries some long moves, and then several lengths along the slopes that it met out there. The moves
that gain most for their cost are taken until the radius is spent. That is a law in W2's ball, so its harm is real.
"""

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.adversaries.move_bounds import MoveBounds
from gdro_dist.core.tensors import per_row, tiny
from gdro_dist.solver.game import Game

_DRAWS = 96
_SHARES = (0.02, 0.1, 1.0)  # of the draws, which the radius could send as far as each length


def _spent_on_the_best(gains: Tensor, costs: Tensor, budget: Tensor) -> Tensor:
    """The mean gain [B] of a greedy knapsack, in which each draw offers the best of its moves [B, N, C]."""
    rates = (gains / costs).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
    rates, best = rates.max(2)
    rates, order = rates.sort(1, descending=True)
    costs = costs.gather(2, best[..., None])[..., 0].gather(1, order) / rates.shape[1]
    left = (budget[:, None] - costs.cumsum(1) + costs).clamp(min=0)
    return (rates * torch.minimum(costs, left)).sum(1)


def far_harm(game: Game, decision: Tensor) -> Tensor:
    """[B]: how much those moves add to the loss of each decision."""
    draws, limit = game.batch.draws, game.ball.limit.to(decision)
    law = FixedPoints.nominal(game.batch.problem, draws.scenarios[:, :_DRAWS], None)
    room = MoveBounds.around(law.points, draws.units, game.family.support, limit, norm=2, power=2)
    lengths = [per_row((limit / share).sqrt(), room.lowest) for share in _SHARES]

    # Pooled demands and portfolios turn on all the coordinates moving together. Other losses get a random way.
    noise = torch.randn(law.points.shape[1:], generator=torch.Generator().manual_seed(0)).to(decision)
    ways = torch.stack([torch.ones_like(noise), -torch.ones_like(noise), noise], 1) / noise.shape[1] ** 0.5
    probes = room.held(lengths[0] * ways)
    try:
        heights, slopes = law.losses_and_slopes(decision, probes, room.outcomes)
        slopes = slopes / slopes.abs().amax(3, keepdim=True).clamp(min=tiny(slopes))
        uphill = torch.nn.functional.normalize(slopes, dim=3)
        moves = room.held(torch.cat([length * uphill for length in lengths], 2))
        losses = law.losses(decision, room.outcomes(moves).flatten(1, 2)).view(moves.shape[:3])
    except (RuntimeError, IndexError, ValueError) as error:  # the loss may refuse outcomes so far out
        if isinstance(error, torch.OutOfMemoryError):
            raise
        return torch.zeros_like(limit)

    nominal = law.losses(decision, law.points)[..., None]
    rounding = 64 * torch.finfo(nominal.dtype).eps * nominal.abs()
    gains = torch.cat([heights, losses], 2) - nominal - rounding
    return _spent_on_the_best(gains, torch.cat([probes, moves], 2).square().sum(3), limit)
