"""The worst case of any differentiable loss over a Wasserstein ball: all laws, not only moves of whole scenarios.

At a price of 1 / 2t on squared distance, each scenario's best move maximises f(y + δ) − ‖δ‖² / 2t. It satisfies
δ = t ∇f(y + δ), which is iterated. Kinks give that equation several solutions, so each scenario keeps a few branches:

    0    stay put
    1    the best move that is known
    2    the move that would be best at a lower price, or else the previous best
    3…   probes, whose gradients reveal other pieces of the loss

A knapsack over the branches then spends the radius. It may split a scenario and send a small part of it far. Every
value returned is the loss under a law inside the ball.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary, Effort, Harm, probabilities, spread_of
from gdro_dist.adversaries.knapsack import best_choice, step_length
from gdro_dist.core.tensors import PerContext, choose, per_row, tiny
from gdro_dist.generators.draws import Draws, Units
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import support_of

_CLIMBS = {Effort.QUICK: 1, Effort.NORMAL: 2, Effort.THOROUGH: 30}
_LEAST_THOROUGH, _SETTLED = 7, 1e-4  # climbs; and the share of the gain that the last three must not add
_FAR, _LONGEST = 100.0, 1e4  # in units of √radius: a far probe in each coordinate, and any move
_QUICK_STEPS_PER_LOOK = 6
_PRICE_FACTORS = (1 - 1e-5, 1.01, 1.3)  # of t: just short of a tie, just past it, and well past it
_SHARED_PLANES = 256


@dataclass(frozen=True)
class Law(PerContext):
    """The M scenarios moved, and one more atom that is split off from one of them."""

    moves: Tensor  # [B, M + 1, D], in the ball's units
    origins: Tensor  # [B, M + 1], the scenario that each atom came from
    weights: Tensor  # [B, M + 1]
    gain: Tensor  # [B], over the nominal loss


def _dot(first: Tensor, second: Tensor) -> Tensor:
    products = first * second
    return products @ products.new_ones(products.shape[-1])  # several times as fast as a sum over a short last axis


def _branch(values: Tensor, chosen: Tensor) -> Tensor:
    """values[b, chosen[b, m], m] of [B, C, M, D]."""
    count, branches, samples, size = values.shape
    first = torch.arange(count, device=chosen.device)[:, None] * branches
    places = (first + chosen) * samples + torch.arange(samples, device=chosen.device)
    return values.reshape(-1, size).index_select(0, places.flatten()).view(count, samples, size)


@dataclass
class FreePoints(Adversary):
    radius: Tensor
    units: Units
    lowest: Tensor | None  # [B, 1, M, D], the room that the problem's limits leave each scenario
    highest: Tensor | None
    longest: Tensor  # [B, M], the longest move allowed
    limits_length: bool  # `longest` binds, and is not just a guard against overflow
    moves: Tensor  # [B, C, M, D]
    middle: Tensor  # [B, M, D], the mean of the gradients far out on opposite sides
    reach: Tensor  # [B], t
    finite: Tensor  # [B], the loss was defined at every best move
    law: Law | None = None
    climbs: int = 0
    exact: ClassVar[bool] = False

    @classmethod
    def around(
        cls, problem: DecisionProblem, draws: Draws, radius: Tensor, whole: Tensor | None = None
    ) -> "FreePoints":
        """`whole` [B] marks contexts in which no move may be longer than a whole scenario can afford."""
        points, weights = draws.scenarios, probabilities(draws.scenarios, draws.weights)
        support, longest = support_of(problem, points), (_LONGEST * radius.sqrt())[:, None].expand_as(weights)
        if whole is not None:
            longest = choose(whole, torch.minimum(longest, (radius[:, None] / weights).sqrt()), longest)
        ends = zip((support.floor, support.ceiling), support.bounds(points))
        room = [None if given is None else (end - points)[:, None] for given, end in ends]
        zero, limits = torch.zeros_like(points), (room[0], room[1], longest, whole is not None)
        state = torch.stack([zero] * 3, 1), zero, torch.zeros_like(radius), torch.ones_like(radius, dtype=torch.bool)
        return cls(problem, points, weights, radius, draws.units, *limits, *state)

    def cloud(self, moves: Tensor) -> Tensor:
        """Outcomes [B, ..., M, D] for moves in the ball's units."""
        return (self.points if moves.ndim == 3 else self.points[:, None]) + self.units.displacement(moves)

    def allowed(self, moves: Tensor) -> Tensor:
        """Moves [B, C, M, D] cut back to the longest allowed, and to the problem's limits on outcomes."""
        if self.limits_length:
            lengths = _dot(moves, moves).sqrt_().clamp_(min=tiny(moves))
            moves = moves * (self.longest[:, None] / lengths).clamp(max=1)[..., None]
        return self._within_limits(moves)

    def _within_limits(self, moves: Tensor) -> Tensor:
        if self.lowest is None and self.highest is None:
            return moves
        return self.units.measured(self.units.displacement(moves).clamp(self.lowest, self.highest))

    def _noise(self) -> Tensor:
        """[M, D]. It is the same for every context, so that none depends on which others share its batch."""
        generator = torch.Generator().manual_seed(self.climbs)
        return torch.randn(self.points.shape[1:], generator=generator).to(self.points)

    def _far_pair(self, length: float) -> Tensor:
        far = per_row(length * self.radius.sqrt(), self.points) * self._noise()
        return self._within_limits(torch.stack([far, -far], 1))

    def _spent(self, moves: Tensor, losses: Tensor, costs: Tensor) -> Law:
        gains = losses - losses[:, :1]
        if self.limits_length:  # a far probe may be longer than any move
            gains = gains.masked_fill(costs > 1.001 * self.longest[:, None].square(), -torch.inf)
        choice = best_choice(gains, costs, self.weights, self.radius)
        rows = torch.arange(len(moves), device=moves.device)[:, None]
        unsplit = torch.arange(moves.shape[2], device=moves.device).expand_as(choice.options)
        origins = torch.cat([unsplit, choice.split], 1)
        options = torch.cat([choice.options, choice.costlier], 1)
        part = choice.share * self.weights.gather(1, choice.split)
        weights = torch.cat([self.weights.scatter_add(1, choice.split, -part), part], 1)
        return Law(moves[rows, options, origins], origins, weights, _dot(weights, gains[rows, options, origins]))

    def _step_length(self, heights: Tensor, slopes: Tensor) -> Tensor:
        """Set t so that the tangent planes' best moves spend the radius. Returns those moves' net gains per t."""
        squares = _dot(slopes, slopes)
        rates, steepest = squares / 2, squares.amax((1, 2)).sqrt()
        confined = self.limits_length or self.lowest is not None or self.highest is not None
        for has_reach in [False] * (not confined or not self.climbs) + [True] * confined:
            if has_reach:  # a move that is cut short gains and costs less, which is exact at the last t
                moves, reach = self.allowed(per_row(self.reach, slopes) * slopes), per_row(self.reach, rates)
                squares = _dot(moves, moves) / reach / reach
                rates = _dot(moves, slopes) / reach - squares / 2
            reach = step_length(heights, rates, squares, self.weights, self.radius)
            reach = torch.fmin(reach, _LONGEST * self.radius.sqrt() / steepest)
            self.reach = torch.where((reach > 0) & reach.isfinite(), reach, self.radius.sqrt())
        return rates

    def _shared_plane(self, heights: Tensor, slopes: Tensor, rates: Tensor) -> Tensor:
        """Each scenario's best slope [B, M, D] among the tangent planes of all scenarios, which share one loss."""
        stride = -(-heights[0].numel() // _SHARED_PLANES)
        places = self.units.measured(self.points - self.points.mean(1, keepdim=True))
        offsets = heights - _dot(slopes, places[:, None]) + per_row(self.reach, rates) * rates
        offsets, slopes = (part.flatten(1, 2)[:, self.climbs % stride :: stride] for part in (offsets, slopes))
        chosen = torch.baddbmm(offsets[:, None], places, slopes.mT).max(2).indices
        return slopes.gather(1, chosen[..., None].expand_as(places))

    def _climb(self, decision: Tensor, looks_far: bool, effort: Effort) -> tuple[Law, Tensor]:
        """The best law on the present branches, and the nominal losses [B, M]. The branches then move on."""
        moves = self.moves
        if looks_far:
            moves = torch.cat([moves, self._far_pair(_FAR if self.climbs % 2 == 0 else _FAR / 10)], 1)
        try:
            losses, slopes = self.losses_and_slopes(decision, moves, self.cloud)
        except (RuntimeError, IndexError, ValueError):  # the loss may refuse a probe; other faults are raised again
            moves, looks_far = moves[:, :3], False
            losses, slopes = self.losses_and_slopes(decision, moves, self.cloud)
        self.finite = (losses[:, :2] > -torch.inf).flatten(1).all(1)
        costs = _dot(moves, moves)
        law = self._spent(moves, losses, costs)

        # A plane that passes above the loss at a known point comes from a concave part, and would mislead.
        heights = losses - _dot(slopes, moves)
        scores = (losses - costs / per_row(2 * self.reach, costs))[:, : self.moves.shape[1]]
        leader = scores.nan_to_num(0.0).max(1).indices * bool(self.climbs)
        leading, top = _branch(moves, leader), losses.gather(1, leader[:, None])
        rounding = 32 * torch.finfo(losses.dtype).eps * (losses.abs() + heights.abs() + top.abs())
        above = (heights > losses[:, :1] + rounding) | (heights + _dot(slopes, leading[:, None]) > top + rounding)
        heights = heights.masked_fill(above.scatter(1, leader[:, None], False) | heights.isnan(), -torch.inf)
        rates = self._step_length(heights, slopes)

        reach = per_row(self.reach, rates)
        best, tied, other = ((heights + factor * reach * rates).max(1).indices for factor in _PRICE_FACTORS)
        other = torch.where(tied == best, other, tied)
        apart = moves[:, 1] - moves[:, 2]
        bend = (_dot(slopes[:, 2] - slopes[:, 1], apart) / _dot(apart, apart).clamp(min=tiny(apart))).clamp(min=0)
        pace = torch.where(best == leader, 1 / (1 + reach[:, 0] * bend), 1.0)  # Newton's, where the loss is concave
        if looks_far:
            self.middle = slopes[:, -2:].mean(1)
        # For a sum of hinges on separate directions, the gradient at t times the middle has the best side of each.
        ways = [_branch(slopes, best), _branch(slopes, other), self.middle]
        if effort >= Effort.NORMAL:
            ways.append(self._shared_plane(heights, slopes, rates))
        if effort >= Effort.THOROUGH:
            ways[2] = ways[2] * (1.0, 1.2, 0.85)[self.climbs % 3]
            stir = ways[0].norm(dim=2, keepdim=True) * self._noise() / ways[0].shape[2] ** 0.5
            ways += [ways[0] + stir, (ways[0] + ways[3]) / 2]
        self.moves = self.allowed(torch.stack([moves[:, 0], *ways], 1).mul_(reach[..., None]))
        self.moves[:, 1].lerp_(leading, 1 - pace[..., None])
        self.moves[:, 2].lerp_(leading, (other == best).to(leading)[..., None])
        self.climbs += 1
        return law, losses[:, 0]

    def respond(self, decision: Tensor, effort: Effort = Effort.NORMAL) -> Harm:
        law, gains = None, []
        settled = torch.zeros_like(self.finite)
        for climb in range(max(_CLIMBS[effort], 3 * (not self.climbs))):
            turn = self.climbs % _QUICK_STEPS_PER_LOOK if effort is Effort.QUICK else climb % 4
            fresh, nominal = self._climb(decision.to(self.points.dtype), turn == 0, effort)
            if law is not None:
                keeps = settled | (law.gain >= fresh.gain)
                fresh = Law(*(choose(keeps, old, new) for old, new in zip(vars(law).values(), vars(fresh).values())))
            law = fresh
            gains.append(law.gain)
            if climb + 1 >= _LEAST_THOROUGH and (settled := settled | ~(law.gain > (1 + _SETTLED) * gains[-4])).all():
                break
        assert law is not None
        self.law = law
        # The search may run in single precision, but the law that it finds is priced in the decision's.
        origins = self.points.gather(1, law.origins[..., None].expand_as(law.moves)).to(decision.dtype)
        weights = law.weights.to(decision.dtype)
        points = origins + self.units.displacement(law.moves).to(decision.dtype)
        harm = self.against(decision, points, weights / weights.sum(1, keepdim=True), None)
        spread = spread_of(nominal, self.weights)
        return Harm(harm.value, harm.gradient, torch.maximum(law.gain, 0.1 * spread).to(decision.dtype))

    def whole_scenarios(self, decision: Tensor) -> Tensor:
        return self.cloud(self.whole_moves(decision))

    def whole_moves(self, decision: Tensor) -> Tensor:
        """Moves [B, M, D] of whole scenarios, within the radius, that do most of the last law's harm."""
        assert self.law is not None
        within = self.law.moves[:, :-1]
        beyond = within.scatter(1, self.law.origins[:, -1:, None].expand_as(within[:, :1]), self.law.moves[:, -1:])
        both = torch.stack([within, beyond], 1)
        spent = _dot(_dot(both, both), self.weights[:, None]).clamp(min=tiny(both) ** 0.5)
        tried = torch.cat([both[:, :1], self.allowed(both * (self.radius[:, None] / spent).sqrt()[..., None, None])], 1)
        losses = self.losses(decision, self.cloud(tried).flatten(1, 2)).view(tried.shape[:3])
        best = _dot(losses, self.weights[:, None]).nan_to_num(-torch.inf, -torch.inf).argmax(1)
        return _branch(tried, best[:, None].expand_as(self.weights))
