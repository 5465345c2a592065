"""The two terms of the robot's loss: the cost of travel, and a soft barrier around the pedestrians."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

HORIZON = 12
_TEMPERATURE = 0.1  # of both the soft minimum and the barrier
FAR = 1e6


class Barrier(torch.autograd.Function):
    """Σ_t log(1 + Σ_j exp((r − d_jt) / τ))² as [B, M], for path [B, t, 2], outcomes [B, M, 2·N·T] and radius r.

    With equal temperatures that is softplus((r − softmin d) / τ)². It is most of a solve's time, and written out
    like this it takes a third of the passes over the scenarios that autograd would.
    """

    @staticmethod
    def forward(ctx: Any, path: Tensor, outcomes: Tensor, radius: Tensor | float) -> Tensor:
        count, samples, size = outcomes.shape
        people, steps = size // (2 * HORIZON), path.shape[1]
        # After its last move the robot is put out of reach, which keeps every pass contiguous.
        whole = torch.nn.functional.pad(path.mT, (0, HORIZON - steps), value=FAR)
        tiled = whole[:, :, None].expand(-1, -1, people, -1).reshape(count, 1, size)
        offsets = (outcomes - tiled).view(count, samples, 2, -1)
        across, along = offsets.unbind(2)
        squares = (across * across).addcmul_(along, along).add_(1e-12)
        inverse, rate = squares.rsqrt(), math.log2(math.e) / _TEMPERATURE  # rsqrt and exp2 are the fast kernels
        # The cut at 2⁻³⁰ is below float32's precision, and keeps slow denormal numbers out.
        closeness = squares.mul_(inverse).sub_(radius).mul_(-rate).clamp_(min=-30).exp2_()
        by_step = torch.eye(HORIZON, dtype=path.dtype, device=path.device).repeat(people, 1)  # sums over the people
        total = closeness @ by_step
        level = total.log1p()
        ctx.save_for_backward(offsets, inverse, closeness, total, level, by_step)
        ctx.steps = steps
        return level.square().sum(2)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        offsets, inverse, closeness, total, level, by_step = ctx.saved_tensors
        pull = (level * (-2 / _TEMPERATURE * upstream[..., None])).div_(1 + total) @ by_step.T
        slopes = offsets * pull.mul_(closeness).mul_(inverse)[:, :, None]
        of_path = -(slopes.sum(1) @ by_step).mT[:, : ctx.steps] if ctx.needs_input_grad[0] else None
        return of_path, slopes.flatten(2) if ctx.needs_input_grad[1] else None, None


@functools.lru_cache(maxsize=16)
def travel_rows(weights: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """A [R, T] and b [R, 1], for which the loss of travel is ‖A plan − b (goal − start)‖²."""
    progress, terminal, tracking, effort, smoothness = weights
    moves = torch.eye(HORIZON, dtype=torch.float64)
    places, shares = moves.cumsum(0), torch.arange(1, HORIZON + 1, dtype=torch.float64) / HORIZON
    terms = [
        (progress / HORIZON, places, 1.0),
        (terminal, places[-1:], 1.0),
        (tracking / HORIZON, places, shares),
        (effort / HORIZON, moves, 0.0),
        (smoothness / (HORIZON - 1), moves.diff(dim=0), 0.0),
    ]
    with torch.inference_mode(False):
        rows = torch.cat([weight**0.5 * matrix for weight, matrix, _ in terms])
        targets = torch.cat([weight**0.5 * target * torch.ones_like(matrix[:, 0]) for weight, matrix, target in terms])
        return rows.to(device, dtype), targets[:, None].to(device, dtype)
