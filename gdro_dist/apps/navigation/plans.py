"""Velocity plans [B, T, 2], and robots that replan after each move. A plan is 0 from its last move on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.apps.navigation.loss import HORIZON
from gdro_dist.core.status import weakest
from gdro_dist.problems.feasible import onto_ball

_STALE = 0.1  # metres that a person counts as farther for each step until the meeting, which may not happen
Replan = Callable[[int, list[int], Tensor, Tensor], Any]  # (step, rows, their contexts, the rest of their plans)


def then_still(moves: Tensor) -> Tensor:
    """Velocities [B, up to T, 2] as a whole plan."""
    return torch.nn.functional.pad(moves, (0, 0, 0, HORIZON - moves.shape[1]))


def under_way(plan: Tensor) -> Tensor:
    """[B, T, 1]: the steps up to and including the last move."""
    moved = (plan != 0).any(2, keepdim=True)
    return moved.flip(1).cumsum(1).flip(1) > 0


def arriving(plan: Tensor, moving: Tensor, way: Tensor, speed: float, slack: float) -> Tensor:
    """The nearest plan that moves only where `moving`, at up to `speed`, and ends within `slack` of `way` [B, 2].

    Accelerated ascent on the multiplier of the end constraint, which shifts every velocity alike.
    """
    moving = moving.to(plan)
    plan, count = plan * moving, moving.sum(1).clamp(min=1)
    shift = ahead = torch.zeros_like(plan[:, 0])
    for turn in range(200):
        miss = way - onto_ball(torch.addcmul(plan, moving, ahead[:, None]), speed).sum(1) + count * ahead
        shift, before = (miss - onto_ball(miss, slack)) / count, shift
        if not ((shift - ahead).abs() > 3e-4).any():
            break
        ahead = torch.lerp(shift, before, -turn / (turn + 3))
    return onto_ball(torch.addcmul(plan, moving, shift[:, None]), speed)


def retimed(plan: Tensor, moves: Tensor) -> Tensor:
    """The same way, walked in `moves` [B] steps."""
    steps = torch.arange(HORIZON + 1, device=plan.device)
    times = (steps / moves[:, None]).clamp(max=1) * under_way(plan).sum(1)
    done = (times[..., None] - steps[:-1]).clamp(0, 1)  # [B, T + 1, T], the share of each old move made by then
    return done.diff(dim=1).to(plan) @ plan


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
            solution = replan(step, rows, now, plans[rows].to(device))
            plans[rows] = solution.decision.cpu()
            steps[rows] += solution.steps.cpu()
            for row, state in zip(rows, solution.status):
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
