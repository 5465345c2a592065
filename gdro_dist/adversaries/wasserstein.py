"""The worst law in a Wasserstein ball of order 1 or 2, through its dual.

For a move δ that costs ‖δ‖^p, the worst expected loss within a mean cost of ρ is (Gao and Kleywegt, 2023)

    min over λ ≥ 0 of    λ ρ + mean_i max_δ [ f(w, y_i + δ) − λ ‖δ‖^p ].

The inner maximum is found by column generation. Each scenario holds a few moves. The loss's tangent plane at each of
them proposes its own best move at the price λ. A knapsack then spends ρ on the old moves and the new, by their true
losses. It may split a scenario and send a small part of it far. So every value is the loss under a law in the ball, and
every cut is valid.

`respond` plays one such round. `search` plays rounds until several in a row have added next to nothing to the gain.
Where the loss is not convex in the outcomes, it adds the proposals of `leaps`.

Moves and slopes are [B, M, C, D], for C options of each of M scenarios.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import torch
from torch import Tensor

from gdro_dist.adversaries import leaps
from gdro_dist.adversaries.base import Cut, Oracle, probabilities, spread_of
from gdro_dist.adversaries.knapsack import Allocation, best_choice, step_length
from gdro_dist.adversaries.move_bounds import MoveBounds
from gdro_dist.core.convexity import bends_down
from gdro_dist.core.tensors import choose, per_row, tiny
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import support_of

REFUSALS = (RuntimeError, IndexError, ValueError)  # of a loss, at outcomes that are far from any that it expects
_LONGEST = 1e5  # move, in units of the cloud's size
_PROBE_LENGTHS = (3.0, 30.0, 3000.0)  # in turn, in units of an average move
_CHORD_LENGTHS = (1.0, -10.0, 100.0)  # in units of the cloud's size
_FIRST_ROUNDS, _MOST_ROUNDS = 2, 60
_FEW_COORDINATES = 3  # up to here leaps can cover the space, so an irregular loss gets them in every round
_STAY, _HELD = 0, 1  # the first two options


def _dot(first: Tensor, second: Tensor) -> Tensor:
    products = first * second
    return products @ products.new_ones(products.shape[-1])  # several times as fast as a sum over a short last axis


def _picked(moves: Tensor, options: Tensor) -> Tensor:
    """The moves [B, M, K, D] of the options [B, M, K]."""
    count, samples, choices, size = moves.shape
    firsts = choices * torch.arange(count * samples, device=moves.device).view(count, samples, 1)
    return moves.reshape(-1, size).index_select(0, (firsts + options).flatten()).view(count, samples, -1, size)


def _by_option(values: Tensor) -> Tensor:
    """[B, M, C] in the knapsack's layout."""
    return values.mT.contiguous()


@dataclass
class WassersteinOracle(Oracle):
    radius: Tensor  # [B]
    bounds: MoveBounds
    longest: Tensor  # [B], of any move
    moves: Tensor  # [B, M, 2, D]: each scenario's move in the worst law so far, and its upgrade
    split: Tensor  # [B, 1], the scenario that also takes its upgrade
    share: Tensor  # [B, 1], of that scenario's probability
    middle: Tensor  # [B, M, 1, D], the mean of the slopes at two opposite probes
    price: Tensor  # [B], λ
    gain: Tensor  # [B], of the worst law over the nominal one
    is_irregular: bool = False  # the loss has been seen not to be convex in the outcomes, so slopes may mislead
    precision: float = 1e-4  # of the gain: a search goes on while its rounds add so much
    rounds: int = 0
    exact: ClassVar[bool] = False

    @classmethod
    def around(cls, problem: DecisionProblem, draws: Draws, radius: Tensor, norm: float = 2, power: int = 2) -> Self:
        points, zero = draws.scenarios, torch.zeros_like(radius)
        bounds = MoveBounds.around(points, draws.units, support_of(problem, points), radius, norm, power)
        still = torch.zeros_like(points)[:, :, None]
        return cls(
            problem,
            points,
            probabilities(points, draws.weights),
            radius,
            bounds,
            longest=_LONGEST * bounds.size,
            moves=still.repeat(1, 1, 2, 1),
            split=zero[:, None].long(),
            share=zero[:, None],
            middle=still,
            price=zero,
            gain=zero,
        )

    def keep_scenarios_whole(self, contexts: Tensor) -> None:
        """In these contexts [B], no move is longer than a whole scenario can afford. The worst case is then finite."""
        affordable = (self.radius * self.points.shape[1]) ** (1 / self.bounds.power)
        self.longest = torch.where(contexts, affordable, self.longest)

    @property
    def cloud(self) -> Tensor:
        return self.bounds.outcomes(self.moves[:, :, :1])[:, :, 0]

    def _losses(self, decision: Tensor, moves: Tensor) -> Tensor:
        """[B, M, C], and −∞ where the loss is undefined."""
        losses = self.losses(decision, self.bounds.outcomes(moves).flatten(1, 2)).view(moves.shape[:3])
        return losses.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _best_moves(self, slopes: Tensor) -> Tensor:
        price = self.price.clamp(min=tiny(slopes) ** 0.5)
        return self.bounds.best_moves(slopes, per_row(price, slopes), per_row(self.longest, slopes))

    def _probes(self, noise: leaps.Noise) -> Tensor:
        """Two opposite moves, whose slopes show the far side of a kink, and a move along the last two's middle.

        For a sum of hinges on separate coordinates, that last probe lands on the best side of every hinge at once.
        """
        samples, size = self.points.shape[1:]
        length = _PROBE_LENGTHS[self.rounds % len(_PROBE_LENGTHS)] * self.bounds.reach / size**0.5
        step = per_row(length, self.middle) * noise.normal(samples, 1, size).sign()
        return self.bounds.held(torch.cat([self._best_moves(self.middle), step, -step], 2))

    def _set_price(self, moves: Tensor, losses: Tensor, slopes: Tensor) -> None:
        """For p = 2: the λ at which the tangent planes' best moves, δ = slopes / 2λ, just spend the radius."""
        heights = losses - _dot(slopes, moves)
        if self.is_irregular:  # a plane that passes above the loss at a known point comes from a concave part
            rounding = 32 * torch.finfo(losses.dtype).eps * (losses.abs() + heights.abs())
            at_held = heights + _dot(slopes, moves[:, :, _HELD, None])
            is_above = (heights > losses[:, :, _STAY, None] + rounding) | (
                at_held > losses[:, :, _HELD, None] + rounding
            )
            is_above[:, :, _HELD] = False
            heights = heights.masked_fill(is_above, -torch.inf)

        # The support may cut a move short. Its gain and cost are then exact at the last price, if there was one.
        per_step = choose(self.price > 0, self._best_moves(slopes) * per_row(2 * self.price, slopes), slopes)
        squares = _dot(per_step, per_step)
        rates = _dot(per_step, slopes) - squares / 2
        heights = heights.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        step = step_length(_by_option(heights), _by_option(rates), _by_option(squares), self.weights, self.radius)
        self.price = torch.where((step > 0) & step.isfinite(), 1 / (2 * step), self.price / 2)

    def _proposals(self, moves: Tensor, losses: Tensor, slopes: Tensor) -> list[Tensor]:
        """The best move along each known slope."""
        if self.bounds.power == 2:
            self._set_price(moves, losses, slopes)
            return [self._best_moves(slopes)]
        # A loss that keeps rising gains most from a tiny part of a scenario that goes as far as it may.
        proposals = [self.bounds.steepest(slopes) * per_row(self.longest, slopes)]
        if not self.bounds.support.is_everything:
            proposals.append(self._best_moves(slopes))
        return proposals

    def _without_slopes(
        self, losses: Callable[[Tensor], Tensor], price: Tensor, noise: leaps.Noise, is_bold: bool
    ) -> list[Tensor]:
        """Proposals for a loss whose slopes may mislead."""
        proposals = []
        with contextlib.suppress(*REFUSALS):
            if is_bold or self.points.shape[2] <= _FEW_COORDINATES:
                proposals.append(leaps.small_changes(self.moves, noise))
                proposals += leaps.leaps(self.bounds, self.moves, losses, price, noise)
            if is_bold:
                proposals.append(leaps.along_the_edge(self.bounds, self.moves, losses, noise))
        return proposals

    def _spend(self, moves: Tensor, losses: Tensor) -> Allocation:
        nominal, costs = losses[:, :, _STAY, None], self.bounds.costs(moves)
        gains = (losses - nominal).nan_to_num(0.0, 0.0, 0.0)
        rounding = 64 * torch.finfo(losses.dtype).eps * nominal.abs()  # a tiny move must not gain by rounding alone
        is_too_long = costs > per_row((1.001 * self.longest) ** self.bounds.power, costs)
        gains = gains.masked_fill((gains <= rounding) | is_too_long, 0.0)
        choice = best_choice(_by_option(gains), _by_option(costs), self.weights, self.radius)

        kept = torch.stack([choice.options, choice.upgrades], 2)
        self.moves, self.split, self.share = _picked(moves, kept), choice.split, choice.share
        self.gain = _dot(self._law_weights(), self._of_atoms(gains.gather(2, kept)[..., None])[..., 0])
        return choice

    def _of_atoms(self, values: Tensor) -> Tensor:
        """Of values [B, M, 2, K], those [B, M + 1, K] of the worst law's atoms. The last atom is the split one."""
        upgrade = values[:, :, 1].gather(1, self.split[..., None].expand(-1, -1, values.shape[3]))
        return torch.cat([values[:, :, 0], upgrade], 1)

    def _law_weights(self) -> Tensor:
        part = self.share * self.weights.gather(1, self.split)
        return torch.cat([self.weights.scatter_add(1, self.split, -part), part], 1)

    def _round(self, decision: Tensor, is_bold: bool) -> Tensor:
        """Improve the worst law. Returns the nominal losses [B, M]."""
        noise, decision = leaps.Noise(self.points, self.rounds), decision.to(self.points.dtype)
        moves = torch.cat([torch.zeros_like(self.middle), self.moves], 2)
        try:
            probed = torch.cat([moves, self._probes(noise)], 2)
            losses, slopes = self.losses_and_slopes(decision, probed, self.bounds.outcomes)
            moves, self.middle = probed, slopes[:, :, -2:].mean(2, keepdim=True)
        except REFUSALS:  # any other fault is raised again
            losses, slopes = self.losses_and_slopes(decision, moves, self.bounds.outcomes)

        spent_at = self.price  # which `_proposals` replaces with the price of the tangent planes
        proposals = self._proposals(moves, losses, slopes)
        if self.is_irregular:
            proposals.append(leaps.up_to_the_cap(self.bounds, moves, losses, slopes))
            proposals += self._without_slopes(partial(self._losses, decision), spent_at, noise, is_bold)
        proposed = self.bounds.held(torch.cat(proposals, 2))
        with contextlib.suppress(*REFUSALS):
            losses, moves = torch.cat([losses, self._losses(decision, proposed)], 2), torch.cat([moves, proposed], 2)

        choice = self._spend(moves, losses)
        if self.bounds.power == 1 or self.is_irregular:
            self.price = choice.price
        self.rounds += 1
        return losses[:, :, _STAY]

    def _cut(self, decision: Tensor, nominal: Tensor) -> Cut:
        """The search may run in single precision, but the law that it finds is priced in the decision's."""
        points, weights = self._of_atoms(self.bounds.outcomes(self.moves)), self._law_weights().to(decision.dtype)
        cut = self.against(decision, points.to(decision.dtype), weights / weights.sum(1, keepdim=True), None)
        unit = torch.maximum(self.gain, 0.1 * spread_of(nominal, self.weights))
        return Cut(cut.value, cut.gradient, unit.to(decision.dtype))

    def respond(self, decision: Tensor) -> Cut:
        if not self.rounds:
            self.probe_convexity(decision)
            for _ in range(_FIRST_ROUNDS):
                self._round(decision, is_bold=self.is_irregular)
        return self._cut(decision, self._round(decision, is_bold=False))

    def probe_convexity(self, decision: Tensor) -> None:
        """Along a few random chords. A loss may be linear in the outcomes at one decision, and not at the next."""
        samples, size = self.points.shape[1:]
        ways = per_row(self.bounds.size, self.middle) * leaps.Noise(self.points, self.rounds).normal(samples, 1, size)
        ends = self.bounds.held(torch.cat([length * ways for length in _CHORD_LENGTHS], 2))
        with contextlib.suppress(*REFUSALS):
            self.is_irregular |= bends_down(partial(self._losses, decision.to(ends)), 0 * ends, ends)

    def search(self, decision: Tensor) -> Cut:
        self.probe_convexity(decision)
        patience = len(_PROBE_LENGTHS)
        if self.is_irregular:
            patience *= 4 if self.points.shape[2] <= _FEW_COORDINATES else 2
        gains: list[Tensor] = []
        while len(gains) < _MOST_ROUNDS:
            nominal = self._round(decision, is_bold=True)
            gains.append(self.gain)
            if len(gains) > patience and not (self.gain > (1 + self.precision) * gains[-1 - patience]).any():
                break
        return self._cut(decision, nominal)

    def whole_moves(self, decision: Tensor) -> Tensor:
        """Moves [B, M, D] that split no scenario, stay within the radius, and do most of the worst law's harm."""
        held, upgrades = self.moves.unbind(2)
        is_split = torch.zeros_like(self.weights).scatter(1, self.split, 1.0)[..., None]
        partly, wholly = (torch.lerp(held, upgrades, share * is_split) for share in (self.share[..., None], 1.0))
        tried = torch.stack([held, partly, wholly], 2)

        def mean_cost(moves: Tensor) -> Tensor:
            return (self.weights[:, None] @ self.bounds.costs(moves))[:, 0]

        to_edge = (self.radius[:, None] / mean_cost(tried).clamp(min=tiny(held) ** 0.5)) ** (1 / self.bounds.power)
        tried = torch.cat([tried[:, :, :2], self.bounds.held(tried * to_edge[:, None, :, None])], 2)
        harms = (self.weights[:, None] @ self._losses(decision.to(held), tried))[:, 0].nan_to_num(-torch.inf)
        is_outside = mean_cost(tried) > (1 + 8 * torch.finfo(held.dtype).eps) * self.radius[:, None]
        best = harms.masked_fill(is_outside, -torch.inf).argmax(1)
        return _picked(tried, best[:, None, None])[:, :, 0]

    def whole_scenarios(self, decision: Tensor) -> Tensor:
        return self.points + self.bounds.units.displacement(self.whole_moves(decision))
