"""Robots that make one move, see where everyone then is, and plan again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.apps.navigation.loss import HORIZON
from gdro_dist.apps.navigation.plans import then_still
from gdro_dist.core.status import weakest

_STALE = 0.1  # metres that a person counts as farther for each step until the meeting, which may not happen
Replan = Callable[[int, list[int], Tensor, Tensor], Any]  # (step, rows, their contexts, the rest of their plans)


def walk(first: Any, replan: Replan, ends: Tensor, observed: Tensor, futures: Tensor, nearest: int | None) -> Any:
    """The Solution `first`, with the moves that were really made as its decision, and its plans' weakest status.

    ends: [B, 4], start and goal. observed: [B, N, t, 2]. futures: [B, N, T, 2], each step shown once it has passed.
    """
    tracks, device = torch.cat([observed, futures], 2), first.decision.device
    plans, moves = first.decision.cpu(), first.decision.cpu().clone()
    status, steps = list(first.status), first.steps.cpu().clone()
    for step in range(1, HORIZON):
        plans = then_still(plans[:, 1:])
        if rows := plans.flatten(1).any(1).nonzero()[:, 0].tolist():
            position = ends[rows, :2] + moves[rows, :step].sum(1)
            seen = tracks[rows, :, step : step + observed.shape[2]]
            if nearest is not None and nearest < seen.shape[1]:
                seen = _heading_closest(seen, position, plans[rows], nearest)
            now = torch.cat([position, ends[rows, 2:], seen.flatten(1)], 1)
            found = replan(step, rows, now, plans[rows].to(device))
            plans[rows] = found.decision.cpu()
            steps[rows] += found.steps.cpu()
            for row, state in zip(rows, found.status):
                status[row] = weakest(status[row], state)
        moves[:, step] = plans[:, 0]
    return replace(first, decision=moves.to(device), status=tuple(status), steps=steps.to(device))


def _heading_closest(tracks: Tensor, position: Tensor, plan: Tensor, count: int) -> Tensor:
    """Of observed tracks [B, N, t, 2], the `count` that at their present pace come closest to the plan's path."""
    steps = torch.arange(1, HORIZON + 1, device=plan.device)[:, None]
    ahead = tracks[:, :, -1:] + steps * (tracks[:, :, -1:] - tracks[:, :, -2:-1])
    gaps = (ahead - (position[:, None] + plan.cumsum(1))[:, None]).norm(dim=3) + _STALE * steps[:, 0]
    chosen = gaps.amin(2).argsort(dim=1, stable=True)[:, :count]
    return tracks[torch.arange(len(tracks))[:, None], chosen]
