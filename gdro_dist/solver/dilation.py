"""Shor's r-algorithm (Shor and Zhurbenko, 1971), for all contexts at once. It leads the level method to the optimum.

It steps along −S Sᵀ g for as long as the loss falls. It then shrinks the space along the change of the gradient:

    S ← S (I + (1/α − 1) r rᵀ),    r ∝ Sᵀ (g − g_before).

That change is the normal of the kink or the valley that was just crossed, so later steps run along it. The loss is only
asked at feasible points. Outside the set, a slope back towards it is added, as by an exact penalty.

A context stops when no step of a round promises more than the gap. That proves nothing. But the last steps
surround the optimum, so their cuts often bound it at once.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Cut, Oracle
from gdro_dist.core.tensors import PerContext, choose, flat, tiny
from gdro_dist.problems.region import Region
from gdro_dist.solver.descent import NUDGE, inner_point, unit_of
from gdro_dist.solver.loop import IterativeSolver

_ALPHA = 3.0
_SHORTER, _LONGER = 0.9, 1.5  # a step's factor after a line of one step, and from a line's third step on
_FIRST_CHANGE = 0.3  # of the loss's spread
_PROMISING = 1.0  # gaps, over a whole step
_ROUND = 8  # steps between stopping tests
_STEPS_PER_ENTRY, _CUTS_PER_ENTRY = 20, 6  # of the decision, which is counted as two entries longer


@dataclass(frozen=True)
class Descended(PerContext):
    """Where the descent ended, and N of its cuts. Those that it never made are NaN."""

    decision: Tensor  # [B, ...]
    scales: Tensor  # [B, K], the length over which each coordinate changes the loss by about `unit`
    unit: Tensor  # [B]
    origins: Tensor  # [B, N, K]
    values: Tensor  # [B, N]
    gradients: Tensor  # [B, N, K]


def _normalised(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=1, keepdim=True).clamp(min=tiny(vectors))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(matrices, vectors[..., None])[..., 0]


@dataclass
class SpaceDilation(IterativeSolver[Descended]):
    oracle: Oracle
    is_box: bool
    gap: float
    end: Descended
    lowest: Tensor  # [B], the value at `end.decision`
    interior: Tensor  # [B, ...], which each point is nudged towards
    point: Tensor  # [B, K], which may lie outside the set
    basis: Tensor  # [B, K, K], S
    way: Tensor  # [B, K], of the present line
    first_slope: Tensor  # [B, K], at that line's start
    steepest: Tensor  # [B, K], of the slopes so far
    step: Tensor  # [B]
    line_steps: Tensor  # [B]
    count: int = 0

    @classmethod
    def begin(cls, oracle: Oracle, start: Tensor, region: Region, gap: float) -> "SpaceDilation":
        point, interior = flat(start), inner_point(oracle, start, region)
        unit = unit_of(oracle.respond(torch.lerp(start, interior, NUDGE))).nan_to_num(0.0, 0.0)
        slopes = flat(oracle.typical_slopes(start, sums=4))
        scales = (unit[:, None] / slopes).nan_to_num(0.0, 0.0)
        scales = torch.where(scales > 0, scales, 1 + point.abs())
        scales = scales.minimum(torch.from_numpy(region.upper - region.lower).to(point))

        kept = _ROUND + _CUTS_PER_ENTRY * (point.shape[1] + 2)
        origins = point.new_full((len(point), kept, point.shape[1]), math.nan)
        return cls(
            oracle,
            region.is_box,
            gap,
            Descended(start.clone(), scales, unit, origins, origins[..., 0].clone(), origins.clone()),
            lowest=torch.full_like(unit, math.inf),
            interior=interior,
            point=point,
            basis=torch.diag_embed(scales),
            way=torch.zeros_like(point),
            first_slope=torch.zeros_like(point),
            steepest=slopes,
            step=torch.full_like(unit, _FIRST_CHANGE),
            line_steps=torch.zeros_like(unit),
        )

    def _tried(self, decision: Tensor) -> tuple[Cut, Tensor]:
        """The cut at a feasible decision, which is kept, and whether it is defined [B]."""
        origin, end = torch.lerp(decision, self.interior, NUDGE), self.end
        cut, slot = self.oracle.respond(origin), self.count
        if slot >= _ROUND:  # the first round's cuts stay, since far ones best disprove a claim of convexity
            slot = _ROUND + (slot - _ROUND) % (end.values.shape[1] - _ROUND)
        end.origins[:, slot], end.values[:, slot], end.gradients[:, slot] = flat(origin), cut.value, flat(cut.gradient)
        is_defined = (cut.value + flat(cut.gradient).sum(1)).isfinite()
        # An oracle that searches falls behind, so its lowest value may only be its greatest miss.
        is_best = is_defined & (cut.value < self.lowest) if self.oracle.exact else is_defined
        end.decision.copy_(choose(is_best, decision, end.decision))
        self.lowest = torch.where(is_best, cut.value, self.lowest)
        return cut, is_defined

    def _push_back(self, outside: Tensor) -> Tensor:
        """The penalty's slope, which is steeper than any of the loss's own."""
        if self.is_box:
            return 2 * self.steepest * outside.sign()
        return 2 * self.steepest.norm(dim=1, keepdim=True) * _normalised(outside)

    def _turn(self, slope: Tensor, turns: Tensor) -> None:
        """Start a new line in the contexts `turns` [B]."""
        if self.count:
            normal = _normalised(_times(self.basis.mT, slope - self.first_slope)) * turns[:, None]
            along = _times(self.basis, normal)
            self.basis = torch.baddbmm(self.basis, along[..., None], normal[:, None], alpha=1 / _ALPHA - 1)
        self.way = choose(turns, _times(self.basis, _normalised(_times(self.basis.mT, slope))), self.way)
        self.first_slope = choose(turns, slope, self.first_slope)

    def _advance(self) -> Tensor:
        """One step. Returns whether it promised a gain worth having [B]."""
        decision = self.oracle.problem.project(self.point.view_as(self.interior))
        cut, is_defined = self._tried(decision)
        gradient = flat(cut.gradient).nan_to_num(0.0, 0.0, 0.0)
        self.steepest = self.steepest.maximum(gradient.abs())
        slope = gradient + self._push_back(self.point - flat(decision))

        turns = is_defined & ((slope * self.way).sum(1) <= 0)
        self._turn(slope, turns)
        factor = torch.ones_like(self.step).masked_fill(turns & (self.line_steps == 1), _SHORTER)
        factor = factor.masked_fill(~turns & (self.line_steps > 1), _LONGER).masked_fill(~is_defined, 0.5)
        self.step, self.line_steps = self.step * factor, self.line_steps.masked_fill(turns, 0) + 1
        move = self.step[:, None] * self.way
        self.point = choose(is_defined, self.point, flat(self.end.decision)) - move
        self.count += 1
        unit = torch.minimum(unit_of(cut), cut.value.abs().maximum(0.01 * cut.spread))
        return (slope * move).sum(1) > _PROMISING * self.gap * unit

    def round(self) -> Tensor:
        is_promising = torch.stack([self._advance() for _ in range(_ROUND)]).any(0)
        return ~is_promising | (self.count >= _STEPS_PER_ENTRY * (self.point.shape[1] + 2))

    def outcome(self) -> Descended:
        return self.end
