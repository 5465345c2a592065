"""The moves that a support leaves each scenario, and the best of them for a linear loss.

Moves and slopes are [B, M, C, D], for C options of each of M scenarios, in the ball's units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from torch import Tensor

from gdro_dist.core.support import Support
from gdro_dist.core.tensors import PerContext, per_row, tiny
from gdro_dist.generators.draws import Units

_PROJECTION_STEPS = 60
_LENGTH_STEPS = 6  # of the fixed point for a move's length, which only has to come near


@dataclass(frozen=True)
class MoveBounds(PerContext):
    """A move δ costs ‖δ‖^power. It must keep lowest ≤ δ ≤ highest and rows @ δ ≤ slack."""

    points: Tensor  # [B, M, D]
    units: Units
    support: Support
    norm: float
    power: int
    reach: Tensor  # [B], the length of a move that costs the radius
    size: Tensor  # [B], the larger of that and the cloud's own
    lowest: Tensor  # [B, M, 1, D]
    highest: Tensor
    rows: Tensor | None  # [B, R, D], of unit length
    slack: Tensor | None  # [B, M, 1, R]

    @classmethod
    def around(
        cls, points: Tensor, units: Units, support: Support, radius: Tensor, norm: float, power: int
    ) -> MoveBounds:
        free, (floor, ceiling) = torch.full_like(points, torch.inf), support.bounds(points)
        below, above = points - floor, ceiling - points
        spread = units.measured(points - points.mean(1, keepdim=True)).square().mean((1, 2)).sqrt()
        rows, slack = [], []
        if support.rows is not None and support.limits is not None:
            rows, slack = [support.rows], [support.limits - points @ support.rows.mT]
        if support.groups is not None:  # a sum may neither rise nor fall
            none = points.new_zeros(*points.shape[:2], support.groups.shape[1])
            rows, slack = [*rows, support.groups, -support.groups], [*slack, none, none]
        if units.root is not None and (support.floor is not None or support.ceiling is not None):
            eye = torch.diag_embed(torch.ones_like(points[:, 0]))  # a turned ball sees a box as rows
            rows, slack, below, above = [*rows, -eye, eye], [*slack, below, above], free, free
        if units.scale is not None:
            below, above = (torch.where(units.scale > 0, side / units.scale, 0.0) for side in (below, above))
        reach = radius ** (1 / power)
        parts = points, units, support, norm, power, reach, spread.maximum(reach)
        if not rows:
            return cls(*parts, -below[:, :, None], above[:, :, None], None, None)
        turned = torch.cat(rows, 1) * (1 if units.scale is None else units.scale)
        turned = turned if units.root is None else turned @ units.root
        lengths = turned.norm(dim=2, keepdim=True).clamp(min=tiny(points) ** 0.5)
        room = (torch.cat(slack, 2) / lengths.mT).clamp(0, torch.finfo(points.dtype).max ** 0.25)
        return cls(*parts, -below[:, :, None], above[:, :, None], turned / lengths, room[:, :, None])

    def costs(self, moves: Tensor) -> Tensor:
        return torch.linalg.vector_norm(moves, self.norm, dim=-1) ** self.power

    def outcomes(self, moves: Tensor) -> Tensor:
        return self.points[:, :, None] + self.units.displacement(moves)

    def held(self, moves: Tensor) -> Tensor:
        """Moves that surely stay in the support."""
        if self.rows is None:
            return moves.clamp(self.lowest, self.highest)
        origins = self.points[:, :, None].expand_as(moves).flatten(1, 2)
        near = self.support.hold(self.outcomes(moves).flatten(1, 2), origins)
        kept = self.support.hold(near, origins)  # from far off a projection loses digits, which a search would exploit
        return self.units.measured(kept - origins).view_as(moves)

    def nearest(self, moves: Tensor) -> Tensor:
        """Nearly the Euclidean projection, by accelerated ascent on the rows' multipliers."""
        nearest = moves.clamp(self.lowest, self.highest)
        if self.rows is None or self.slack is None:
            return nearest
        if self.support.rows is None and self.units.scale is None:  # sums alone, for which there is a formula
            return self.held(moves)
        rows = self.rows[:, None]
        step = 1 / per_row((self.rows @ self.rows.mT).abs().sum(2).amax(1).clamp(min=1), moves)
        prices = ahead = torch.zeros_like(nearest @ rows.mT)
        for turn in range(_PROJECTION_STEPS):
            prices, before = (ahead + step * (nearest @ rows.mT - self.slack)).relu(), prices
            ahead = prices + turn / (turn + 3) * (prices - before)
            nearest = (moves - ahead @ rows).clamp(self.lowest, self.highest)
        return nearest

    def steepest(self, slopes: Tensor) -> Tensor:
        """The moves of length 1 that gain most, among those that are not blocked at once."""
        slopes = slopes * (torch.where(slopes > 0, self.highest, -self.lowest) > 0)
        if self.norm == 1:
            return slopes.sign() * torch.zeros_like(slopes).scatter(3, slopes.abs().argmax(3, keepdim=True), 1.0)
        return torch.nn.functional.normalize(slopes, dim=3, eps=tiny(slopes)) if self.norm == 2 else slopes.sign()

    def best_moves(self, slopes: Tensor, price: Tensor, longest: Tensor) -> Tensor:
        """argmax_δ slopes · δ − price · cost(δ), for a price and a longest move [B, 1, 1, 1]."""
        if self.power == 2:
            steepness = slopes.norm(dim=3, keepdim=True).clamp(min=tiny(slopes))
            return self.nearest(slopes / steepness * (steepness / (2 * price)).minimum(longest))
        if self.norm == 2:  # the move is the projection of t · slopes, where t = ‖δ‖ / price
            steepness = slopes.norm(dim=3, keepdim=True).clamp(min=tiny(slopes))
            length = longest.expand_as(steepness)
            if self.rows is not None:  # a projection from far off is inexact
                length = (length * per_row(self.size, length)).sqrt()
            for _ in range(_LENGTH_STEPS):
                moves = self.nearest(slopes / steepness * length)
                length = (moves.norm(dim=3, keepdim=True) * steepness / price).minimum(longest)
            return moves
        if self.rows is not None:
            return torch.stack([self._programmed(row, slopes / price, longest) for row in range(len(slopes))])
        reach = torch.where(slopes > 0, self.highest, -self.lowest).minimum(longest)
        if self.norm == 1:
            return slopes.sign() * reach * (slopes.abs() > price)
        ends, order = reach.sort(3, descending=True)  # the cube grows while its free faces gain more than the price
        return slopes.sign() * reach.minimum((ends * (slopes.abs().gather(3, order).cumsum(3) > price)).amax(3, True))

    def _programmed(self, row: int, slopes: Tensor, longest: Tensor) -> Tensor:
        """One context's best moves at a price of 1 in a polytope, by one linear program in (δ, |δ|)."""
        assert self.rows is not None and self.slack is not None
        _, samples, options, size = slopes.shape
        unit, eye, count = float(self.size[row]), np.eye(size), samples * options
        spent = eye if self.norm == 1 else np.ones((size, 1))
        rows = self.rows[row].cpu().numpy()
        block = np.block([[eye, -spent], [-eye, -spent], [rows, np.zeros((len(rows), spent.shape[1]))]])

        def padded(values: Tensor, before: int, after: int, fill: float) -> np.ndarray:
            cells = values[row].expand(samples, options, -1).cpu().double().numpy().reshape(count, -1)
            return np.pad(cells, ((0, 0), (before, after)), constant_values=fill).ravel()

        ends = (self.lowest.maximum(-longest), 0.0), (self.highest.minimum(longest), np.inf)
        result = linprog(
            padded(-slopes, 0, spent.shape[1], 1.0),
            sparse.kron(sparse.eye_array(count), block, "csr"),
            padded(self.slack.minimum(size * longest), 2 * size, 0, 0.0) / unit,
            bounds=np.stack([padded(end, 0, spent.shape[1], fill) / unit for end, fill in ends], 1),
        )
        if result.x is None:
            return torch.zeros_like(slopes[row])
        return torch.from_numpy(unit * result.x.reshape(samples, options, -1)[..., :size]).to(slopes)
