"""Projected descent on a batch of decisions, on their own device.

Where the decision's units are unknown, each coordinate finds its own step as in Rprop (Riedmiller and Braun, 1993):
the step grows while the coordinate keeps its direction, and halves when it turns round. Only signs are read, so no
unit of the loss or the decision matters. Where the units are known, Adam's steps follow a fixed schedule.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary, Effort
from gdro_dist.gradients import adam_direction, value_and_gradient
from gdro_dist.problems.region import Region
from gdro_dist.solver.loop import Player
from gdro_dist.tensors import PerContext, choose, flat, per_row, tiny

_ROUND = 6
_FIRST_CHANGE = 0.1  # of the loss's spread
_SEARCHING, _GROWTH, _SHRINKING = 2.0, 1.25, 0.5  # a step doubles only until its coordinate first turns round
_NUDGE = 1e-12


@dataclass(frozen=True)
class Descended(PerContext):
    """Where descent ended. The cuts are those of each step, [B, N, ...], with NaN after a context's last."""

    decision: Tensor
    origins: Tensor
    values: Tensor
    gradients: Tensor


def shared_mean(values: Tensor) -> Tensor:
    """Each decision's mean over all its coordinates. Coordinates that a projection couples must share one step."""
    return per_row(flat(values).mean(1), values).expand_as(values)


def _interior(adversary: Adversary, start: Tensor, region: Region) -> Tensor:
    """A feasible point near `start` that lies on no bound in particular."""
    lower, upper = (torch.from_numpy(end).view(start.shape[1:]).to(start) for end in (region.lower, region.upper))
    jitter = torch.rand(start.shape[1:], generator=torch.Generator().manual_seed(0)).to(start) / lower.numel()
    inwards = ((lower + upper) / 2).nan_to_num(1.0, math.inf, -math.inf) - start
    return adversary.problem.project(start + inwards.clamp(-1 - start.abs(), 1 + start.abs()) * (1 - 0.1 * jitter))


@dataclass
class Descent(Player[Descended]):
    adversary: Adversary
    decision: Tensor
    interior: Tensor  # exactly on a kink, autograd's answer may be no subgradient, so each point is nudged towards this
    best: Tensor
    lowest: Tensor
    step: Tensor
    growth: Tensor
    last_move: Tensor
    last_slope: Tensor
    origins: Tensor
    values: Tensor
    gradients: Tensor
    separable: bool
    tolerance: float
    budget: int
    count: int = 0

    @classmethod
    def begin(
        cls, adversary: Adversary, start: Tensor, region: Region | None, tolerance: float, budget: int, keeps_cuts: bool
    ) -> "Descent":
        """Without a region, the set is known by its projection alone."""
        zero, room = torch.zeros_like(start), -(-budget // _ROUND) * _ROUND * keeps_cuts
        cuts = start.new_full((len(start), room, start[0].numel()), math.nan)
        return cls(
            rows=torch.arange(len(start), device=start.device),
            adversary=adversary,
            decision=start,
            interior=start if region is None else _interior(adversary, start, region),
            best=start,
            lowest=start.new_full((len(start),), math.inf),
            step=zero,
            growth=zero + _SEARCHING,
            last_move=zero,
            last_slope=zero,
            origins=cuts,
            values=cuts[..., 0].clone(),
            gradients=cuts.clone(),
            separable=region is not None and region.is_box,
            tolerance=tolerance,
            budget=budget,
        )

    def _pooled(self, values: Tensor) -> Tensor:
        return values if self.separable else shared_mean(values)

    def _advance(self) -> tuple[Tensor, Tensor]:
        """One step. Returns [B] whether it promised a gain worth having, and [B, ...] whose step grew."""
        origin, project = torch.lerp(self.decision, self.interior, _NUDGE), self.adversary.problem.project
        harm = self.adversary.respond(origin, Effort.QUICK)
        defined = (harm.value + flat(harm.gradient).sum(1)).isfinite()
        if self.values.shape[1]:
            self.origins[:, self.count], self.gradients[:, self.count] = flat(origin), flat(harm.gradient)
            self.values[:, self.count] = harm.value
        # An adversary that searches falls behind, so its lowest value may only be its greatest miss.
        is_best = defined & ((harm.value < self.lowest) | (not self.adversary.exact))
        self.best, self.lowest = (
            choose(is_best, self.decision, self.best),
            torch.where(is_best, harm.value, self.lowest),
        )
        gradient = choose(defined, harm.gradient, torch.zeros_like(harm.gradient))
        slope = gradient.abs() if self.separable else shared_mean(gradient.square()).sqrt()
        unit = torch.where(harm.spread > 1e-9 * harm.value.abs(), harm.spread, harm.value.abs())
        if not self.count:
            size = 1 + flat(self.decision).abs().mean(1)
            first = (_FIRST_CHANGE * unit / flat(slope).sum(1)).nan_to_num(0.0, 0.0).clamp(1e-4 * size, size)
            self.step = per_row(first, slope).expand_as(slope)
        direction = gradient / slope.clamp(min=tiny(slope))
        agreement = self._pooled((project(self.decision - self.step * direction) - self.decision) * self.last_move)
        # A slope that is dying away shows a minimum or a plateau ahead, and longer steps would only run off along it.
        grows = (agreement > 0) & (slope >= 0.6 * self.last_slope)
        turns = (agreement < 0) | per_row(~defined, slope)
        self.growth = self.growth.masked_fill(turns, _GROWTH)
        self.step = self.step * torch.where(grows, self.growth, 1.0).masked_fill(turns, _SHRINKING)
        moved = choose(defined, project(self.decision - self.step * direction), self.best)
        move, self.decision = moved - self.decision, moved
        self.last_move, self.last_slope = move.masked_fill(turns, 0.0), slope
        self.count += 1
        return flat(gradient * move).abs().sum(1) > self.tolerance * unit, grows

    def round(self) -> Tensor:
        promising, growing = self._advance()
        for _ in range(_ROUND - 1):
            gains, grows = self._advance()
            promising, growing = promising | gains, growing & grows | (self.count == 2) & grows
        return ~(promising | flat(growing).any(1)) | (self.count >= self.budget)

    def outcome(self) -> Descended:
        return Descended(self.best, self.origins, self.values, self.gradients)


def anneal(
    objective: Callable[[Tensor], Tensor],
    start: Tensor,
    project: Callable[[Tensor], Tensor],
    pool: Callable[[Tensor], Tensor],
    scale: Tensor,
    steps: int,
) -> Tensor:
    """The best decision [B, ...] met by projected Adam.

    Steps fall from a tenth of `scale` to 1e-4 of that, which also settles on a kink.
    """
    decision = best = project(start)
    mean, power = torch.zeros_like(decision), torch.zeros_like(decision)
    lowest = decision.new_full((len(decision),), math.inf)
    for step in range(steps):
        value, gradient = value_and_gradient(objective, decision)
        best, lowest = choose(value < lowest, decision, best), torch.fmin(value, lowest)
        direction = adam_direction(gradient, pool(gradient.square()), mean, power, step + 1, (0.85, 0.98))
        rate = 0.1 * 1e-4 ** ((step / steps) ** 2.5)
        decision = project(decision - rate * scale * direction)
    return best


def is_stationary(
    objective: Callable[[Tensor], Tensor], decision: Tensor, project: Callable[[Tensor], Tensor], scale: Tensor
) -> Tensor:
    """[B]: no projected gradient step, long or short, gains a thousandth of the loss."""
    value, gradient = value_and_gradient(objective, decision)
    direction = scale * gradient / per_row(flat(gradient).norm(dim=1).clamp(min=tiny(value)), gradient)
    tried = [objective(project(decision - share * direction)) for share in (0.3, 0.1, 0.03, 0.01, 0.003)]
    return value - torch.stack(tried).amin(0) <= 1e-3 * value.abs()
