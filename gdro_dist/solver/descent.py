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

from gdro_dist.adversaries.base import Cut, Oracle
from gdro_dist.core.gradients import adam_direction, value_and_gradient
from gdro_dist.core.tensors import PerContext, choose, flat, per_row, tiny
from gdro_dist.problems.region import Region
from gdro_dist.solver.loop import IterativeSolver

_ROUND = 6  # steps between stopping tests, each of which waits for the device
_FIRST_CHANGE = 0.1  # of the loss's spread
_SHORTEST_FIRST = 1e-4  # of the decision's size
_GROWTH = 1.25  # a step doubles until its coordinate first turns round, and then grows by this
_DYING = 0.6  # a slope that falls below this share of its last value shows a minimum or a plateau ahead
NUDGE = 1e-12  # of the way to an inner point, which takes a decision off a kink
_ROUNDING = 1e-9  # a spread under this share of the loss is no unit
_RUNAWAY = 1e9  # times its start: a decision that has found no floor


@dataclass(frozen=True)
class Lowest(PerContext):
    decision: Tensor
    value: Tensor


def unit_of(cut: Cut) -> Tensor:
    """The loss's unit [B]: its spread, or else its size."""
    return torch.where(cut.spread > _ROUNDING * cut.value.abs(), cut.spread, cut.value.abs())


def shared_mean(values: Tensor) -> Tensor:
    """Each decision's mean over all its coordinates. Coordinates that a projection couples must share one step."""
    return per_row(flat(values).mean(1), values).expand_as(values)


def inner_point(oracle: Oracle, start: Tensor, region: Region) -> Tensor:
    """A feasible point near `start` that lies on no bound in particular."""
    lower, upper = (torch.from_numpy(end).view(start.shape[1:]).to(start) for end in (region.lower, region.upper))
    jitter = torch.rand(start.shape[1:], generator=torch.Generator().manual_seed(0)).to(start) / lower.numel()
    inwards = ((lower + upper) / 2).nan_to_num(1.0, math.inf, -math.inf) - start
    return oracle.problem.project(start + inwards.clamp(-1 - start.abs(), 1 + start.abs()) * (1 - 0.1 * jitter))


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
class Descent(IterativeSolver[Lowest]):
    oracle: Oracle
    region: Region | None  # without one, the set is known by its projection alone
    decision: Tensor
    interior: Tensor  # exactly on a kink, autograd's answer may be no subgradient, so each point is nudged towards this
    best: Tensor
    lowest: Tensor
    unit: Tensor  # [B], of the loss
    gap: float  # of that unit: what a step must promise for descent to go on
    budget: int
    rprop: Rprop | None = None
    count: int = 0

    @classmethod
    def begin(cls, oracle: Oracle, start: Tensor, region: Region | None, gap: float, budget: int) -> "Descent":
        unknown = start.new_full((len(start),), math.inf)
        return cls(
            oracle,
            region,
            decision=start,
            interior=start if region is None else inner_point(oracle, start, region),
            best=start,
            lowest=unknown,
            unit=unknown,
            gap=gap,
            budget=budget,
        )

    def _advance(self) -> tuple[Tensor, Tensor]:
        """One step. Returns [B] whether it promised a gain worth having, and [B, ...] whose step grew."""
        before, origin = self.decision, torch.lerp(self.decision, self.interior, NUDGE)
        cut = self.oracle.respond(origin)
        defined = (cut.value + flat(cut.gradient).sum(1)).isfinite()
        # An oracle that searches falls behind, so its lowest value may only be its greatest miss.
        is_best = defined & (cut.value < self.lowest) if self.oracle.exact else defined
        self.best, self.lowest = choose(is_best, before, self.best), choose(is_best, cut.value, self.lowest)

        self.unit = unit_of(cut)
        self.rprop = self.rprop or Rprop.begin(before, cut.gradient, _FIRST_CHANGE * self.unit, self.region)
        moved, grows = self.rprop.advance(before, cut.gradient, defined, self.oracle.problem.project)
        self.decision = choose(defined, moved, self.best)
        self.count += 1
        promise = flat(cut.gradient * (moved - before)).abs().sum(1)
        return defined & (promise > self.gap * self.unit), grows

    def round(self) -> Tensor:
        """A context goes on if any step was promising, or if some entry's step grew all through the round."""
        is_first = self.count == 0
        promises, growths = zip(*(self._advance() for _ in range(_ROUND)))
        is_growing = torch.stack(growths[1:] if is_first else growths).all(0)  # a first step has nothing to grow from
        return ~(torch.stack(promises).any(0) | flat(is_growing).any(1)) | (self.count >= self.budget)

    def outcome(self) -> Lowest:
        return Lowest(self.best, self.lowest)


def projected_adam(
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
