"""The geometry of velocity plans [B, T, 2]. A plan ends with its last move, and is 0 from there on."""

import torch
from torch import Tensor

from gdro_dist.apps.navigation.loss import HORIZON
from gdro_dist.problems.feasible import onto_ball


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
