"""Spending one budget on many scenarios, each of which has a few options. Tensors are [B, C, M] over C options.

This is the linear relaxation of the multiple-choice knapsack (Sinha and Zoltners, 1979):

    max Σ_i p_i Σ_c x_ic gain_ic    subject to    Σ_i p_i Σ_c x_ic cost_ic ≤ budget,  Σ_c x_ic = 1,  x ≥ 0.

At a price λ on cost, each scenario takes the option with the highest gain − λ cost. As λ falls, it upgrades along the
upper envelope of those lines. All upgrades are sorted by their price, and taken until the budget is spent. So the
answer is exact, and at most one scenario is split.
"""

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
        has_turn = time < torch.inf
        current = torch.where(has_turn, following, current)
        turns.append(current)
        times.append(torch.maximum(time, times[-1]) if times else time)
        if heights.is_cpu and not has_turn.any():  # a device would wait for the answer
            break
    return torch.cat(turns, 1), torch.cat(times, 1)


def _spending(costs: Tensor, weights: Tensor, turns: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """All scenarios' changes in order of time: their times, the total cost before and after each, and their places."""
    along = costs.gather(1, turns) * weights[:, None]
    times, order = times.flatten(1).sort(dim=1, stable=True)
    changes = (along[:, 1:] - along[:, :-1]).flatten(1).gather(1, order)
    at_first = along[:, 0].sum(1, keepdim=True)
    return times, torch.cat([at_first, changes], 1).cumsum(1), order


def step_length(heights: Tensor, slopes: Tensor, squares: Tensor, weights: Tensor, budget: Tensor) -> Tensor:
    """The least t [B] at which the best options, by heights + t · slopes, cost t² · squares ≥ budget on average."""
    times, totals, _ = _spending(squares, weights, *_upper_envelope(heights, slopes))
    needed = (budget[:, None] / totals.clamp(min=0)).sqrt()
    return torch.minimum(needed[:, 0], torch.maximum(times, needed[:, 1:]).amin(1))


@dataclass(frozen=True)
class Allocation:
    """An option for each scenario. One scenario may also give a share of its probability to its upgrade."""

    options: Tensor  # [B, M]
    upgrades: Tensor  # [B, M], what each would take next at a lower price; its own option if there is nothing better
    split: Tensor  # [B, 1], that scenario
    share: Tensor  # [B, 1]
    price: Tensor  # [B], λ; 0 where budget is left over


def best_choice(gains: Tensor, costs: Tensor, weights: Tensor, budget: Tensor) -> Allocation:
    """The largest mean gain at a mean cost within `budget` [B]. Option 0 must cost nothing."""
    turns, times = _upper_envelope(-costs, gains)  # t is 1 / λ
    ordered, totals, order = _spending(costs, weights, turns, times)
    is_taken = (totals[:, 1:] <= budget[:, None]) & (ordered < torch.inf)
    upgrades_taken = torch.zeros_like(is_taken).scatter(1, order, is_taken).view_as(times).sum(1, keepdim=True)

    first_left = is_taken.sum(1, keepdim=True).clamp(max=is_taken.shape[1] - 1)
    before, after = totals.gather(1, first_left), totals.gather(1, first_left + 1)
    is_spent = after > budget[:, None]
    return Allocation(
        options=turns.gather(1, upgrades_taken)[:, 0],
        upgrades=turns.gather(1, (upgrades_taken + 1).clamp(max=times.shape[1]))[:, 0],
        split=order.gather(1, first_left) % times.shape[2],
        share=torch.where(is_spent, (budget[:, None] - before) / (after - before), 0.0).clamp(0, 1),
        price=torch.where(is_spent, 1 / ordered.gather(1, first_left), 0.0)[:, 0],
    )
