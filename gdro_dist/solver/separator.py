"""Fresh attacks by a family of generators, and the clouds that they find.

Ascent is local, so one climb may miss the worst generator. Each attack therefore climbs twice: from the generator that
is worst for the decision so far, and from the nominal one along the worst free moves in the same ball. Free moves show
which scenarios to carry across a kink that no slope shows.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent
from gdro_dist.adversaries.balls import TransportBall
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.gradients import value_and_gradient
from gdro_dist.core.status import Status, rank
from gdro_dist.core.tensors import choose
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.exchange import Attacked, Separator
from gdro_dist.solver.game import STEPS_PER_ROUND, Climb, Game, Played
from gdro_dist.solver.loop import iterate, record
from gdro_dist.solver.minimise import minimise
from gdro_dist.solver.tolerance import Tolerance
from gdro_dist.solver.wasserstein import free_moves

_MASTER = Tolerance(1e-3, is_quiet=True, is_warm=True)
_MOST_CLOUDS = 16  # the master's cost grows with their number, so the least harmful are dropped
_ALLOWED_GAP = 2  # in tolerances: the ascent stops short by about one, which the master's decision can exploit
_CLIMB_SHARE = 1 / 3  # of the budget, for one climb: a ball may never stop gaining
_GUIDED_STEPS = 2


@dataclass
class GeneratorSeparator(Separator):
    game: Game
    ascent: Ascent
    budget: Tensor  # [B], the most ascent steps
    steps: Tensor  # [B], those taken
    status: Tensor  # [B], of the last climb
    thetas: Tensor  # [B, G, P], of the generators found
    clouds: Tensor  # [B, G, M, D]
    attacks: int = 0

    @classmethod
    def after(cls, first: Played, game: Game, ascent: Ascent, budget: Tensor) -> Self:
        """With the generator that the first rounds ended on."""
        theta, cloud = game.inside(first.theta, first.decision)
        return cls(game, ascent, budget, first.steps, first.status, theta[:, None], cloud[:, None])

    def _harms(self, decision: Tensor) -> Tensor:
        """[B, G]."""
        return torch.stack([self.game.harm(decision, cloud) for cloud in self.clouds.unbind(1)], 1)

    def _worst(self, decision: Tensor) -> tuple[Tensor, Tensor]:
        """An index into `thetas` and `clouds`."""
        return torch.arange(len(decision), device=decision.device), self._harms(decision).argmax(1)

    def _climb(self, decision: Tensor) -> Tensor:
        """From where the ascent stands. It keeps the cloud, and returns the climb's status [B]."""
        left = (self.budget - self.steps).minimum(_CLIMB_SHARE * self.budget)
        end = iterate(Climb(self.game, self.ascent, decision, left))
        self.steps = self.steps + end.steps * (left > 0)
        theta, cloud = self.game.inside(choose(left > 0, end.theta, self.game.family.anchor), decision)
        self.thetas = torch.cat([self.thetas, theta[:, None]], 1)
        self.clouds = torch.cat([self.clouds, cloud[:, None]], 1)
        return end.status.masked_fill(left <= 0, rank(Status.BUDGET_EXHAUSTED))

    def _guide(self, decision: Tensor) -> None:
        """Start the ascent again from the nominal generator, along the worst free moves."""
        family, draws = self.ascent.family, self.ascent.family.draws
        moves = free_moves(self.game.batch, self.ascent.ball.limit, decision, family.family.tie_order(draws))
        slopes = value_and_gradient(lambda move: draws.distance(move, 0 * move), moves)[1]  # steepest along those moves
        self.ascent.restart(family.anchor)
        for _ in range(_GUIDED_STEPS):
            self.ascent.step(slopes)

    def _drop_harmless(self, *decisions: Tensor) -> None:
        if self.thetas.shape[1] > _MOST_CLOUDS:
            kept = torch.maximum(*map(self._harms, decisions)).topk(_MOST_CLOUDS).indices
            rows = torch.arange(len(kept), device=kept.device)[:, None]
            self.thetas, self.clouds = self.thetas[rows, kept], self.clouds[rows, kept]

    def attack(self, candidate: Tensor, incumbent: Tensor) -> Attacked:
        game = self.game
        # The first candidate has had its climb already, unless a moving decision kept that unsettled.
        if self.attacks or (self.status > rank(Status.CONVERGED)).any():
            self.ascent.restart(self.thetas[self._worst(candidate)])
            self.status = self._climb(candidate)
        if isinstance(game.ball, TransportBall) and not game.structure.has_own_search:
            self._guide(candidate)
            self._climb(candidate)
        self._drop_harmless(candidate, incumbent)
        self.attacks += 1

        new, old = self._harms(candidate).amax(1), self._harms(incumbent).amax(1)
        value, better = torch.minimum(new, old), choose(new < old, candidate, incumbent)
        record(game.batch.problem, "exchange", value)
        enough = game.enough(value, value - game.harm(better, game.batch.draws.scenarios))
        is_spent = self.budget - self.steps < STEPS_PER_ROUND
        return Attacked(new < old, value, _ALLOWED_GAP * enough, self.status, is_spent)

    def master(self, start: Tensor) -> BestResponse:
        batch = self.game.batch
        reply = minimise(FixedPoints.worst_of(batch.problem, self.clouds, batch.draws.weights), start, _MASTER)
        # Against a few clouds the loss may have no least value, though against the whole ball it has.
        is_lost = [rank(status) > rank(Status.UNCHECKED) for status in reply.status]
        return replace(
            reply, status=tuple(Status.UNBOUNDED if lost else old for old, lost in zip(reply.status, is_lost))
        )

    def report(self, decision: Tensor, status: Tensor, lower: Tensor) -> Played:
        worst = self._worst(decision)
        status = status.masked_fill(status == rank(Status.UNBOUNDED), rank(Status.STALLED))
        return Played(decision, self.thetas[worst], status, self.steps, lower, self.clouds[worst])
