"""The step by which a head climbs the loss inside its ball.

It is projected gradient ascent on the moves δ of the scenarios, in the ball's units. With the loss's slopes g, the aim
is δ + η g, drawn into the ball and onto the support. The head is fitted to that aim by least squares, and then scaled
to the ball's edge. The model never runs, and the host never waits. A long step η solves a linear loss at once, so η
grows until the slopes point back along the last step, and then halves.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent
from gdro_dist.adversaries.balls import AmbiguitySet
from gdro_dist.adversaries.base import probabilities
from gdro_dist.adversaries.generative import BoundFamily, packed
from gdro_dist.adversaries.heads import Head, Regression
from gdro_dist.adversaries.move_bounds import MoveBounds
from gdro_dist.core.tensors import choose, per_row, tiny
from gdro_dist.problems.base import DecisionProblem

_FIRST_PACE, _GROWTH, _FASTEST = 4.0, 1.25, 4.0  # η ‖g‖, in lengths of the radius
_OVERSHOT = -0.1  # the cosine between the last change and the slopes after it
_REFINEMENTS, _MOST_LENGTHENED = 2, 4.0  # of a length, where the support cuts the moves short
_BLUR = (0.01, 100.0)  # the range of the mean squared move over the divergence


@dataclass
class RegressionAscent(Ascent):
    regression: Regression
    bounds: MoveBounds | None  # None where all outcomes are possible
    allowance: Tensor  # [B], the mean squared move that the ball allows
    moves: Tensor  # [B, M, D], in the ball's units
    unheld: Tensor  # [B, M, D], those before the support cut them short
    change: Tensor  # [B, M, D], of the moves in the last step
    pace: Tensor  # [B]

    @classmethod
    def begin(cls, problem: DecisionProblem, family: BoundFamily, ball: AmbiguitySet) -> "RegressionAscent":
        """It starts with both tails stretched, from where the slopes show the far side of a kink."""
        draws, limit = family.draws, ball.limit.to(family.anchor)
        assert isinstance(family.family, Head)
        bounds = None
        if not family.support.is_everything:
            bounds = MoveBounds.around(draws.scenarios, draws.units, family.support, limit, norm=2, power=2)
        nominal = problem, draws.scenarios, probabilities(draws.scenarios, draws.weights)
        zero, regression = torch.zeros_like(draws.scenarios), family.family.regression(draws)
        ascent = cls(
            *nominal, family, ball, family.anchor, regression, bounds, limit, zero, zero, zero, 0 * limit + _FIRST_PACE
        )
        ascent._adopt(*regression.stretch(), longest=limit + torch.inf)
        ascent.change = zero
        return ascent

    def restart(self, theta: Tensor) -> None:
        self.theta, self.moves = theta, self.family.draws.measured(self.family.generate(theta) - self.points)
        self.unheld = self.moves
        self.change, self.pace = torch.zeros_like(self.moves), torch.full_like(self.pace, _FIRST_PACE)

    @property
    def cloud(self) -> Tensor:
        return self.points + self.family.draws.units.displacement(self.moves)

    @property
    def spent(self) -> Tensor:
        return self._dot(self.moves, self.moves)

    def _dot(self, first: Tensor, second: Tensor) -> Tensor:
        if self.family.draws.weights is None:
            return torch.linalg.vecdot(first.flatten(1), second.flatten(1)) / first.shape[1]
        return ((first * second).sum(2) * self.weights).sum(1)

    def _to_edge(self, moves: Tensor) -> Tensor:
        """The factor [B] that takes these moves to the ball's edge."""
        return (self.allowance / self._dot(moves, moves)).sqrt_().clamp_(max=tiny(moves) ** -0.25)

    def _held(self, moves: Tensor) -> Tensor:
        return moves if self.bounds is None else self.bounds.held(moves[:, :, None])[:, :, 0]

    def _nearest(self, moves: Tensor) -> Tensor:
        """`_held` only draws a move back from a polytope's face. This lets it slide along."""
        if self.bounds is None or self.bounds.support.rows is None:
            return self._held(moves)
        return self.bounds.nearest(moves[:, :, None])[:, :, 0]

    def _length(self, moves: Tensor, longest: Tensor | float) -> Tensor:
        """The factor [B], up to `longest`, that takes these moves to the edge once the support has cut them short."""
        length = self._to_edge(moves).clamp(max=longest)
        for _ in range(0 if self.bounds is None else _REFINEMENTS):
            further = self._to_edge(self._held(per_row(length, moves) * moves)).clamp(max=_MOST_LENGTHENED)
            length = (length * further).clamp(max=longest)
        return length

    def _adopt(self, parameters: dict[str, Tensor], field: Tensor, longest: Tensor) -> None:
        """Move along the field as far as the ball allows, and at most `longest` [B] times its length."""
        draws = self.family.draws
        moves = field if draws.roots is None else field @ draws.roots[:, 0]
        if draws.scale is not None:
            moves = moves * (draws.scale > 0)
        length = self._length(moves, longest)
        self.unheld = per_row(length, moves) * moves
        moves = self._held(self.unheld)
        self.theta = packed(parameters) * (length / draws.ball_unit)[:, None]
        self.change, self.moves = moves - self.moves, moves

    def step(self, slopes: Tensor) -> None:
        draws = self.family.draws
        if draws.weights is not None:
            slopes = (slopes / self.weights[..., None]).nan_to_num(0.0, 0.0, 0.0)
        slopes = slopes / slopes.abs().amax((1, 2), keepdim=True).clamp(min=tiny(slopes))  # the loss may have any unit
        uphill = draws.units.steepest(slopes)
        uphill = uphill * per_row(self._to_edge(uphill), uphill)
        sizes = (self.allowance * self._dot(self.change, self.change)).sqrt()
        overshot = self._dot(uphill, self.change) < _OVERSHOT * sizes
        self.pace = choose(overshot, self.pace / 2, (self.pace * _GROWTH).clamp(max=_FASTEST))

        aim = torch.addcmul(self.moves, per_row(self.pace, uphill), uphill)
        drawn_in = self._length(aim, 1.0)
        aim *= per_row(drawn_in, aim)
        if self.bounds is not None:
            # Past a bound, any move between the aim and the bound is as good, so the one nearest to the last is fitted.
            nearest = self._nearest(aim)
            aim = self.unheld.clamp(torch.minimum(aim, nearest), torch.maximum(aim, nearest))

        target = aim if draws.roots is None else aim @ draws.roots[:, 1]
        self._adopt(*self.regression.fit(target, slopes), longest=1 / drawn_in)
        if self.ball.is_blurred:
            ratio = self.spent / self.ball.estimate(self.family, self.theta, self.cloud).to(self.allowance)
            self.allowance = self.ball.limit.to(ratio) * ratio.nan_to_num(1.0).clamp(*_BLUR)
