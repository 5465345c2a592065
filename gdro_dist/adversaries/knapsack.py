"""Spending one budget on many scenarios, each of which has a few options. Tensors are [B, C, M] over C options."""

from dataclasses import dataclass

import torch
from torch import Tensor


def _upper_envelope(heights: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Of the lines heights + t · slopes, the highest in turn as t grows from 0, and each t at which it changes."""
    current = heights.max(1, keepdim=True).indices
    turns, times = [current], list[Tensor]()
    for _ in range(heights.shape[1] - 1):
        rise = slopes - slopes.gather(1, current)
        crossing = torch.where(rise > 0, (heights.gather(1, current) - heights) / rise, torch.inf)
        time, following = crossing.min(1, keepdim=True)
        current = torch.where(time < torch.inf, following, current)
        turns.append(current)
        times.append(torch.maximum(time, times[-1]) if times else time)
    return torch.cat(turns, 1), torch.cat(times, 1)


def _spending(costs: Tensor, weights: Tensor, turns: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """All scenarios' changes in order of time: their times, the total cost before and after each, and their places."""
    along = costs.gather(1, turns) * weights[:, None]
    times, order = times.flatten(1).sort(dim=1, stable=True)
    changes = (along[:, 1:] - along[:, :-1]).flatten(1).gather(1, order)
    return times, torch.cat([along[:, 0].sum(1, keepdim=True), changes], 1).cumsum(1), order


def step_length(heights: Tensor, slopes: Tensor, squares: Tensor, weights: Tensor, budget: Tensor) -> Tensor:
    """The least t [B] at which the best options, by heights + t · slopes, cost t² · squares ≥ budget on average."""
    times, totals, _ = _spending(squares, weights, *_upper_envelope(heights, slopes))
    needed = (budget[:, None] / totals.clamp(min=0)).sqrt()
    return torch.minimum(needed[:, 0], torch.maximum(times, needed[:, 1:]).amin(1))


@dataclass(frozen=True)
class Allocation:
    """An option for each scenario. One scenario may also give a share of its probability to a costlier option."""

    options: Tensor  # [B, M]
    split: Tensor  # [B, 1], that scenario
    costlier: Tensor  # [B, 1], its other option
    share: Tensor  # [B, 1]


def best_choice(gains: Tensor, costs: Tensor, weights: Tensor, budget: Tensor) -> Allocation:
    """The largest mean gain at a mean cost within `budget` [B]. Option 0 must cost nothing."""
    turns, times = _upper_envelope(-costs, gains)
    ordered, totals, order = _spending(costs, weights, turns, times)
    taken = (totals[:, 1:] <= budget[:, None]) & (ordered < torch.inf)
    counts = torch.zeros_like(taken).scatter(1, order, taken).view_as(times).sum(1, keepdim=True)
    following = taken.sum(1, keepdim=True).clamp(max=taken.shape[1] - 1)
    before, after = totals.gather(1, following), totals.gather(1, following + 1)
    share = torch.where(after > budget[:, None], (budget[:, None] - before) / (after - before), 0.0)
    place = order.gather(1, following)
    costlier = turns[:, 1:].flatten(1).gather(1, place)
    return Allocation(turns.gather(1, counts)[:, 0], place % times.shape[2], costlier, share.clamp(0, 1))
