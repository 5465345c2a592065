"""The worst law in a Wasserstein ball of any norm and power, for a loss of any shape, by column generation.

Each scenario keeps a few destinations. A knapsack spends the radius on them, splitting scenarios where that pays, and
its price on cost then guides the next proposals: the best moves along each known slope, leaps over flat stretches to
wherever the loss is high, and small changes to the moves in hand. Every value is the loss under a law in the ball.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary, Effort, Harm, probabilities, spread_of
from gdro_dist.adversaries.room import Room
from gdro_dist.core.tensors import per_row, tiny
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import support_of

_ROUNDS = {Effort.QUICK: 1, Effort.NORMAL: 2, Effort.THOROUGH: 60}
_PATIENCE, _SETTLED = 4, 1e-4  # a search ends when so many rounds add less than this share of the gain
FEW_COORDINATES = 3  # up to here, leaps and small changes can cover the space, and get three times the patience
_LONGEST = 1e5  # move, in units of the cloud's size
_CHORDS = (1, -10, 100)  # that test for convexity, in the same units
_TARGETS, _DECADES = 256, 3.0  # of each round's leaps, and the range of their lengths
_PRICES, _REFINEMENTS = 16, 5  # of the grid on the log price, which each refinement narrows to one cell
_FAR = (1e2, 1e3, 1e4)  # in units of the cloud's size
_OUTGROWS = 1.5  # times the cost's own growth over each decade
_ZOOMS, _CANDIDATES = 16, 12  # searches for a pole, each twice as wide as the last; and their points at each step
_STEPS, _SHRINK = 14, 0.6  # of each of a zoom's three stages, which narrows it about a thousandfold


@dataclass
class Atoms(Adversary):
    radius: Tensor
    room: Room
    moves: Tensor  # [B, M, 4, D]: the law's cheap and costly move, the best gain per cost, and one at half the price
    share: Tensor  # [B], of each scenario's probability that takes the costly move
    price: Tensor  # [B]
    gain: Tensor  # [B]
    finite: Tensor  # [B]
    climbs: int = 0
    exact: ClassVar[bool] = False

    @classmethod
    def around(cls, problem: DecisionProblem, draws: Draws, radius: Tensor, norm: float = 2, power: int = 2) -> Atoms:
        points, zero = draws.scenarios, torch.zeros_like(radius)
        room = Room.around(points, draws.units, support_of(problem, points), radius, norm, power)
        moves = torch.zeros_like(points)[:, :, None].repeat(1, 1, 4, 1)
        weights = probabilities(points, draws.weights)
        return cls(problem, points, weights, radius, room, moves, zero, zero + 1, zero, zero == 0)

    def _random(self, *shape: int, purpose: int = 0, uniform: bool = False) -> Tensor:
        """The same for every context, so that none depends on which others share its batch."""
        generator = torch.Generator().manual_seed(16 * self.climbs + purpose)
        return (torch.rand if uniform else torch.randn)(shape, generator=generator).to(self.points)

    def _losses(self, decision: Tensor, moves: Tensor) -> Tensor:
        """[B, M, C], and −∞ where the loss is undefined."""
        losses = self.losses(decision, self.room.outcomes(moves).flatten(1, 2)).view(moves.shape[:3])
        return losses.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def bends_down(self, decision: Tensor) -> bool:
        """Whether some random chord shows the loss not to be convex in the outcomes, so that slopes may mislead."""
        ways = per_row(self.room.size, self.moves) * self._random(self.points.shape[1], 1, self.points.shape[2])
        moves = self.room.held(torch.cat([length * ways for length in _CHORDS], 2))
        start, middle, end = (self._losses(decision, share * moves) for share in (0, 0.5, 1))
        return bool((2 * middle - start - end > _SETTLED * (start.abs() + end.abs())).any())

    def _along_slopes(self, decision: Tensor) -> list[Tensor]:
        room, (_, samples, size) = self.room, self.points.shape
        unit, price = per_row(room.size, self.moves), per_row(self.price, self.moves)
        far = _LONGEST ** (1 / (1 + self.climbs % 3)) * unit * self._random(samples, 1, size)
        probes = room.held(torch.cat([0 * far, self.moves, far, -far], 2))
        slopes = self.losses_and_slopes(decision, probes, room.outcomes)[1]
        # For a sum of hinges on separate directions, the mean of two opposite slopes points to the best side of each.
        borrowed = slopes[:, :, 3:4].roll(1 + self.climbs, 1)
        slopes = torch.cat([slopes, slopes[:, :, -2:].mean(2, keepdim=True), borrowed], 2)
        ways = room.steepest(slopes)
        lengths = unit * 10 ** (_DECADES * (self._random(samples, 1, 1, uniform=True) - 0.5))
        jitter = (self._random(1, purpose=1) / (1 + self.climbs % 8) ** 2).exp()
        priced = [room.best_moves(slopes, price * factor, _LONGEST * unit) for factor in (1, jitter)]
        return [*priced, ways * lengths, *[ways * _LONGEST * unit] * (room.power == 1)]

    def _leaps(self, decision: Tensor) -> list[Tensor]:
        """Each scenario's best target, at the price and at a tenth of it, among random ones and the others' own."""
        room, (count, samples, size) = self.room, self.points.shape
        options = -(-_TARGETS // samples)
        lengths = 10 ** (_DECADES * self._random(samples, options, 1, purpose=2, uniform=True) - 1)
        moves = per_row(room.size, self.moves) * lengths * self._random(samples, options, size, purpose=3) / size**0.5
        moves = torch.cat([room.held(moves), self.moves[:, :, 2:3]], 2)
        places = room.units.measured(self.points - self.points.mean(1, keepdim=True))
        kept = slice(self.climbs % (stride := -(-samples // _TARGETS)), None, stride)
        targets, heights = (places[:, :, None] + moves)[:, kept].flatten(1, 2), self._losses(decision, moves)[:, kept]
        costs = per_row(self.price, places) * torch.cdist(places, targets, room.norm) ** room.power
        chosen = torch.stack([(heights.flatten(1)[:, None] - factor * costs).argmax(2) for factor in (1, 0.1)], 2)
        rows = torch.arange(count, device=chosen.device)[:, None, None]
        return [moves, targets[rows, chosen] - places[:, :, None]]

    def _small_changes(self) -> list[Tensor]:
        moves, shape = self.moves[:, :, 1:3], (self.points.shape[1], 2)
        changed = []
        for purpose in range(4, 12, 2):
            sizes = 10 ** (-_DECADES * self._random(*shape, 1, purpose=purpose, uniform=True))
            noise = self._random(*shape, moves.shape[3], purpose=purpose + 1) / moves.shape[3] ** 0.5
            turned = moves.norm(dim=3, keepdim=True) * noise * (purpose % 4 == 0)
            changed.append(moves + sizes * (moves * noise[..., :1].sign() + turned))
        return changed

    def _spend(self, moves: Tensor, gains: Tensor) -> None:
        """Find the price at which the best options cost the radius, and mix those just above and below it."""
        costs, rows = self.room.costs(moves), torch.arange(len(moves), device=moves.device)
        ratios = torch.where(costs > 0, gains / costs, 0.0)
        high = ratios.amax((1, 2)).clamp(min=tiny(gains) ** 0.5).log() + 1
        width = -2 * torch.tensor(torch.finfo(gains.dtype).eps).log().item()

        def chosen(log_prices: Tensor) -> tuple[Tensor, Tensor]:
            """For prices [B, P], the best options [B, M, P] and their mean cost [B, P]."""
            options = (gains[:, :, None] - log_prices.exp()[:, None, :, None] * costs[:, :, None]).max(3).indices
            return options, (self.weights[:, None] @ costs.gather(2, options))[:, 0]

        for _ in range(_REFINEMENTS):
            width /= _PRICES
            grid = high[:, None] - width * torch.arange(1, _PRICES + 1).to(high)
            high = high - width * (chosen(grid)[1] <= self.radius[:, None]).sum(1).clamp(max=_PRICES - 1)
        options, spent = chosen(torch.stack([high, high - width, high - 0.7], 1))
        self.share = ((self.radius - spent[:, 0]) / (spent[:, 1] - spent[:, 0])).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
        self.price, means = high.exp(), (self.weights[:, None] @ gains.gather(2, options))[:, 0]
        self.gain = torch.lerp(means[:, 0], means[:, 1], self.share)
        options = torch.cat([options[..., :2], ratios.argmax(2, keepdim=True), options[..., 2:]], 2)
        self.moves = moves[rows[:, None, None], torch.arange(moves.shape[1]).to(rows)[:, None], options]

    def _climb(self, decision: Tensor, effort: Effort) -> Tensor:
        """One round of proposals. Returns the nominal losses [B, M]."""
        proposals = self._along_slopes(decision)
        if effort is Effort.THOROUGH or self.points.shape[2] <= FEW_COORDINATES:
            proposals += [*self._leaps(decision), *self._small_changes()]
        moves = torch.cat([0 * self.moves[:, :, :1], self.moves, self.room.held(torch.cat(proposals, 2))], 2)
        losses = self._losses(decision, moves)
        nominal = losses[:, :, :1]
        self.finite = nominal.isfinite().flatten(1).all(1)
        rounding = 64 * torch.finfo(losses.dtype).eps * nominal.abs()  # a tiny move must not gain by rounding alone
        gains = torch.where(losses - nominal > rounding, losses - nominal, 0.0).nan_to_num(0.0, 0.0, 0.0)
        self._spend(moves * (gains > 0)[..., None], gains)
        self.climbs += 1
        return nominal[:, :, 0]

    def respond(self, decision: Tensor, effort: Effort = Effort.NORMAL) -> Harm:
        gains, patience = [], _PATIENCE * (3 if self.points.shape[2] <= FEW_COORDINATES else 1)
        for _ in range(max(_ROUNDS[effort], _PATIENCE * (not self.climbs))):
            nominal = self._climb(decision.to(self.points.dtype), effort)
            gains.append(self.gain)
            if len(gains) > patience and not (gains[-1] > (1 + _SETTLED) * gains[-1 - patience]).any():
                break
        weights = (self.weights[..., None] * torch.stack([1 - self.share, self.share], 1)[:, None]).flatten(1)
        points = self.room.outcomes(self.moves[:, :, :2]).flatten(1, 2)
        harm = self.against(decision, points.to(decision.dtype), weights.to(decision.dtype), None)
        spread = spread_of(nominal, self.weights)
        return Harm(harm.value, harm.gradient, torch.maximum(self.gain, 0.1 * spread).to(decision.dtype))

    def whole_scenarios(self, decision: Tensor) -> Tensor:
        """Scenarios [B, M, D], none of them split, that stay within the radius and do most of the last law's harm."""
        cheap, costly = self.moves[:, :, 0], self.moves[:, :, 1]
        extra = self.weights * (self.room.costs(costly) - self.room.costs(cheap))
        left = self.share[:, None] * extra.sum(1, keepdim=True)
        taken = ((left - extra.cumsum(1) + extra) / extra).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
        tried = torch.stack([cheap, torch.lerp(cheap, costly, taken[..., None])], 2)  # a convex cost stays within
        best = (self.weights[:, None] @ self._losses(decision, tried))[:, 0].argmax(1)
        return self.room.outcomes(tried)[torch.arange(len(best), device=best.device), :, best]


def _outgrows_cost(atoms: Atoms, decision: Tensor, generator: torch.Generator) -> Tensor:
    def losses(moves: Tensor) -> Tensor:
        return atoms.losses(decision, atoms.room.outcomes(moves).flatten(1, 2)).view(moves.shape[:3])

    noise = torch.randn(atoms.points.shape[1], 1, atoms.points.shape[2], generator=generator).to(atoms.points)
    far = per_row(atoms.room.size, atoms.moves) * torch.cat([noise, -noise], 1)
    base = losses(0 * far[:, :, :1])
    gains = [(losses(atoms.room.held(length * far)) - base).nan_to_num(0.0, torch.inf).amax((1, 2)) for length in _FAR]
    factor = _OUTGROWS * 10**atoms.room.power
    return ((gains[0] > 0) & (gains[1] > factor * gains[0]) & (gains[2] > factor * gains[1])) | gains[2].isposinf()


def _has_pole(atoms: Atoms, decision: Tensor, generator: torch.Generator) -> Tensor:
    """Zoom in on high points. A finite peak soon stops rising, but a pole gains as much in every stage."""
    room, (count, samples, size) = atoms.room, atoms.points.shape
    origins = atoms.points[:, torch.linspace(0, samples - 1, _ZOOMS).long(), None]
    widths = per_row(room.size, origins) * 2 ** torch.arange(_ZOOMS).to(origins)[:, None, None] / 8
    best, heights = origins, []
    for step in range(3 * _STEPS + 1):
        noise = torch.randn(_ZOOMS, _CANDIDATES, size, generator=generator).to(origins)
        tried = torch.cat([best, best + room.units.displacement(_SHRINK**step * widths * noise)], 2)
        tried = room.support.hold(tried.flatten(1, 2), origins.expand_as(tried).flatten(1, 2))
        height, chosen = atoms.losses(decision, tried).nan_to_num(-torch.inf, torch.inf).view(count, _ZOOMS, -1).max(2)
        best = tried.view(count, _ZOOMS, -1, size).gather(2, chosen[..., None, None].expand_as(origins))
        heights += [height] * (step % _STEPS == 0)
    middle, last = heights[2] - heights[1], heights[3] - heights[2]
    usual = atoms.losses(decision, atoms.points).std(1, correction=0, keepdim=True) + 1e-6 * heights[1].abs()
    rising = (last > 0.3 * middle) & (middle > 0.3 * last.minimum(heights[1] - heights[0])) & (last > 0.01 * usual)
    return ((rising & (middle > 0.01 * usual)) | heights[3].isposinf()).any(1)


def is_infinite(atoms: Atoms, decision: Tensor) -> Tensor:
    """Whether the worst case [B] is infinite at decisions [B, ...], for atoms in double precision.

    It is where the loss outgrows the cost of moving, or has a pole inside the support, as a logarithm has at ruin.
    """
    generator = torch.Generator().manual_seed(0)
    try:
        return _outgrows_cost(atoms, decision, generator) | _has_pole(atoms, decision, generator)
    except (RuntimeError, IndexError, ValueError):  # the loss refuses outcomes so far out
        return torch.zeros_like(atoms.finite)
