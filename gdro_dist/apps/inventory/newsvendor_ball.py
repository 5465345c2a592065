"""The newsvendor over a Wasserstein ball, solved exactly through its dual.

At the price λ = 1 / (2a) per unit of squared distance, the adversary moves each demand either up by
a · underage or down by a · overage (but not through the floor), whichever pays more. The order at which
the two pay the same rises with the demand, so the best order is a nominal answer on those thresholds.
Away from the floor and without a capacity, a = √(radius / Σ underage · overage). In a ball with scale s, each
product's a is multiplied by s².
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.base import probabilities
from gdro_dist.core.tensors import choose, tiny
from gdro_dist.problems.protocols import WassersteinAnswer
from gdro_dist.problems.support import support_of


def solve_ball(
    problem: Any,
    outcomes: Tensor,
    radius: Tensor,
    decision: Tensor | None = None,
    scale: Tensor | None = None,
    weights: Tensor | None = None,
) -> WassersteinAnswer:
    """For outcomes [B, M, D] and radius [B] > 0; the orders are optimised unless `decision` is given."""
    (underage, overage), separable = problem.costs(outcomes), problem.capacity is None
    support = support_of(problem, outcomes)
    floor = support.bounds(outcomes)[0]
    squares = torch.ones_like(outcomes[:, :1]) if scale is None else scale.square()  # [B, 1, D]
    headroom = outcomes - floor
    quantile = problem.exact_response(outcomes, weights)[:, None] if separable and decision is None else None
    if quantile is not None and ((quantile == 0) & (floor < 0)).any():  # cut off by w ≥ 0
        quantile = None

    def moves(reach: Tensor, room: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The rise and the fall of each demand, and what each gains net of its price."""
        reach = reach[:, None, None] * squares
        rise, fall = reach * underage, torch.minimum(reach * overage, room)
        return rise, fall, underage * rise / 2, fall * (overage - fall / (2 * reach))

    def orders(reach: Tensor) -> Tensor:
        if decision is not None:
            return decision
        demands = outcomes if quantile is None else quantile
        _, _, gain_up, gain_down = moves(reach, demands - support.bounds(demands)[0])
        thresholds = demands + (gain_up - gain_down) / (underage + overage)
        return problem.exact_response(thresholds, weights) if quantile is None else problem.project(thresholds[:, 0])

    def payoffs(reach: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
        _, _, gain_up, gain_down = moves(reach, headroom)
        shortage = outcomes - order[:, None]
        return underage * shortage + gain_up, gain_down - overage * shortage

    def dual(reach: Tensor) -> Tensor:
        best = torch.maximum(*payoffs(reach, orders(reach)))
        return radius / (2 * reach) + (best.sum(2).mean(1) if weights is None else (best.sum(2) * weights).sum(1))

    reach = (radius / (underage * overage * squares).sum((1, 2))).sqrt()
    unbounded = (headroom >= reach[:, None, None] * squares * overage).flatten(1).all(1)
    closed = unbounded & (orders(reach) > 0).all(1) & (quantile is not None)
    if not closed.all():
        shortest = (radius / (torch.maximum(underage, overage).square() * squares).sum((1, 2))).sqrt()
        longest = 30 * (radius / (torch.minimum(underage, overage).square() * squares).sum((1, 2))).sqrt()
        reach = torch.where(closed, reach, _golden_section(dual, shortest, longest))
    order = orders(reach)
    up, down = payoffs(reach, order)
    rise, fall, _, _ = moves(reach, headroom)
    # A scenario of twice the probability pays and gains twice, as one would whose coordinates were √2 times as long.
    shares = (probabilities(outcomes, weights) * outcomes.shape[1])[..., None]
    units = squares.sqrt() if weights is None else (squares / shares.clamp(min=1e-12)).sqrt()
    shift = _spend((up - down) * shares, rise.expand_as(fall) / units, fall / units, radius) * units
    return WassersteinAnswer(order, torch.maximum(outcomes + shift, floor), dual(reach))


def _golden_section(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The minimiser [B] of a function that is unimodal on [low, high], searched on a log scale."""
    ratio = (math.sqrt(5) - 1) / 2
    near, far = low.log(), high.log()
    inner = near + ratio * (far - near)
    lowest = function(inner.exp())
    for _ in range(18):
        probe = far + ratio * (near - far)
        value = function(probe.exp())
        better = value < lowest
        near, far = choose(better, near, far), choose(better, inner, probe)
        inner, lowest = choose(better, probe, inner), torch.minimum(value, lowest)
    return inner.exp()


def _spend(advantage: Tensor, rise: Tensor, fall: Tensor, radius: Tensor) -> Tensor:
    """Shifts [B, M, D] of mean squared length `radius`, switching demands to their costlier move by merit."""
    costlier_up = rise >= fall
    cheap, costly = torch.where(costlier_up, -fall, rise), torch.where(costlier_up, rise, -fall)
    extra = (costly.square() - cheap.square()).flatten(1)
    merit = torch.where(costlier_up, advantage, -advantage).flatten(1) / extra.clamp(min=tiny(extra))
    order = merit.argsort(dim=1, descending=True, stable=True)
    queued = extra.gather(1, order)
    budget = radius * rise.shape[1] - cheap.square().sum((1, 2))
    fits = queued.cumsum(1) - queued / 2 <= budget[:, None]
    fits[:, 0] |= cheap.square().sum((1, 2)) == 0
    shift = torch.where(torch.zeros_like(fits).scatter(1, order, fits).view_as(rise), costly, cheap)
    spent = shift.square().sum(2).mean(1).clamp(min=tiny(shift))
    return shift * (radius / spent).sqrt()[:, None, None]
