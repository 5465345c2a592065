"""Projected descent on a batch of decisions, on their own device.

Where the decision's units are unknown, each coordinate finds its own step as in Rprop (Riedmiller and Braun, 1993):
the step grows while the coordinate keeps its direction, and halves when it turns round. Only signs are read, so no
unit of the loss or the decision matters. Where the units are known, Adam's steps follow a fixed schedule.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary, Effort
from gdro_dist.core.gradients import adam_direction, value_and_gradient
from gdro_dist.core.tensors import PerContext, choose, flat, per_row, tiny
from gdro_dist.problems.region import Region
from gdro_dist.solver.loop import Player

_ROUND = 6  # steps between stopping tests, each of which waits for the device
_FIRST_CHANGE = 0.1  # of the loss's spread
_SHORTEST_FIRST = 1e-4  # of the decision's size
_GROWTH = 1.25  # a step doubles until its coordinate first turns round, and then grows by this
_DYING = 0.6  # a slope that falls below this share of its last value shows a minimum or a plateau ahead
_NUDGE = 1e-12  # of the way to an inner point, which takes a decision off a kink
_ROUNDING = 1e-9  # a spread under this share of the loss is no unit
_RUNAWAY = 1e9  # times its start: a decision that has found no floor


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


def unless_runaway(decision: Tensor, start: Tensor) -> Tensor:
    return choose(flat(decision).abs().amax(1) < _RUNAWAY * (1 + flat(start).abs().amax(1)), decision, start)


@dataclass
class Rprop(PerContext):
    step: Tensor
    growth: Tensor
    last_move: Tensor
    last_slope: Tensor
    steepest: Tensor  # of the slopes so far
    coupled: Tensor | None  # the coordinates that the projection ties together, which share one step
    later_growth: float = _GROWTH

    @classmethod
    def begin(cls, decision: Tensor, gradient: Tensor, change: Tensor, region: Region | None) -> "Rprop":
        """The first step is the one that `gradient` says would change the loss by `change` [B]."""
        size, zero = 1 + flat(decision).abs().mean(1), torch.zeros_like(decision)
        tied = np.ones(decision[0].numel(), bool) if region is None else region.coupled
        coupled = torch.from_numpy(tied).to(decision.device).view(decision.shape[1:]).expand_as(decision)
        rprop = cls(zero, zero + 2, zero, zero, zero, coupled if tied.any() else None)
        length = (change / flat(rprop._slope(gradient)).sum(1)).nan_to_num(0.0, 0.0)
        rprop.step = zero + per_row(length.clamp(_SHORTEST_FIRST * size, size), zero)
        return rprop

    def _pooled(self, values: Tensor) -> Tensor:
        if self.coupled is None:
            return values
        mean = flat(values * self.coupled).sum(1) / flat(self.coupled).sum(1)
        return torch.where(self.coupled, per_row(mean, values), values)

    def _slope(self, gradient: Tensor) -> Tensor:
        return gradient.abs() if self.coupled is None else self._pooled(gradient.square()).sqrt()

    def advance(
        self, decision: Tensor, gradient: Tensor, defined: Tensor, project: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The next decision, and which coordinates' steps grew. Where the loss is not `defined` [B], steps shrink."""
        gradient = choose(defined, gradient, torch.zeros_like(gradient))
        slope = self._slope(gradient)
        direction = gradient / slope.clamp(min=tiny(slope))
        agreement = self._pooled(-direction * self.last_move)
        grows = (agreement > 0) & (slope >= _DYING * self.last_slope)
        turns = (agreement < 0) | per_row(~defined, slope)
        self.growth = self.growth.masked_fill(turns, self.later_growth)
        self.step = self.step * torch.where(grows, self.growth, 1.0).masked_fill(turns, 0.5)
        moved = project(decision - self.step * direction)
        self.last_move, self.last_slope = (moved - decision).masked_fill(turns, 0.0), slope
        self.steepest = torch.maximum(self.steepest, slope)
        return moved, grows


@dataclass
class Descent(Player[Descended]):
    adversary: Adversary
    region: Region | None  # without one, the set is known by its projection alone
    decision: Tensor
    interior: Tensor  # exactly on a kink, autograd's answer may be no subgradient, so each point is nudged towards this
    best: Tensor
    lowest: Tensor
    origins: Tensor
    values: Tensor
    gradients: Tensor
    tolerance: float
    budget: int
    rprop: Rprop | None = None
    count: int = 0

    @classmethod
    def begin(
        cls, adversary: Adversary, start: Tensor, region: Region | None, tolerance: float, budget: int, keeps_cuts: bool
    ) -> "Descent":
        room = -(-budget // _ROUND) * _ROUND * keeps_cuts
        origins = start.new_full((len(start), room, start[0].numel()), math.nan)
        interior = start if region is None else _interior(adversary, start, region)
        lowest, cuts = start.new_full((len(start),), math.inf), (origins, origins[..., 0].clone(), origins.clone())
        return cls(adversary, region, start, interior, start, lowest, *cuts, tolerance, budget)

    def _advance(self) -> tuple[Tensor, Tensor]:
        """One step. Returns [B] whether it promised a gain worth having, and [B, ...] whose step grew."""
        before, origin = self.decision, torch.lerp(self.decision, self.interior, _NUDGE)
        harm = self.adversary.respond(origin, Effort.QUICK)
        defined = (harm.value + flat(harm.gradient).sum(1)).isfinite()
        if self.values.shape[1]:
            self.origins[:, self.count], self.gradients[:, self.count] = flat(origin), flat(harm.gradient)
            self.values[:, self.count] = harm.value
        # An adversary that searches falls behind, so its lowest value may only be its greatest miss.
        is_best = defined & ((harm.value < self.lowest) | (not self.adversary.exact))
        self.best, self.lowest = choose(is_best, before, self.best), choose(is_best, harm.value, self.lowest)
        unit = torch.where(harm.spread > _ROUNDING * harm.value.abs(), harm.spread, harm.value.abs())
        self.rprop = self.rprop or Rprop.begin(before, harm.gradient, _FIRST_CHANGE * unit, self.region)
        moved, grows = self.rprop.advance(before, harm.gradient, defined, self.adversary.problem.project)
        self.decision = choose(defined, moved, self.best)
        self.count += 1
        return defined & (flat(harm.gradient * (moved - before)).abs().sum(1) > self.tolerance * unit), grows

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
