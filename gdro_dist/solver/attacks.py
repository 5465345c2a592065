"""Fresh attacks on a decision that stands. Ascent is local, so a game's first rounds may have missed an adversary."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent
from gdro_dist.adversaries.balls import TransportBall
from gdro_dist.core.gradients import value_and_gradient
from gdro_dist.core.status import Status, rank
from gdro_dist.core.tensors import choose
from gdro_dist.solver.game import Climb, Game, Played
from gdro_dist.solver.loop import Player, play, record
from gdro_dist.solver.wasserstein import free_moves

_COMPARED_DRAWS, _NEARLY_ALL = 64, 0.8  # a last layer reaches about 0.9 of the free harm, and a guide adds nothing
_MOST_CLOUDS = 16  # the master problem's cost grows with their number, so the least harmful are dropped


@dataclass
class Attacks(Player[Played]):
    game: Game
    ascent: Ascent
    budget: Tensor
    decision: Tensor
    status: Tensor  # of the attack on `decision`
    steps: Tensor
    thetas: Tensor  # [B, G, P], of the adversaries found
    clouds: Tensor  # [B, G, M, D]

    @property
    def _has_guide(self) -> bool:
        """Whether free moves in the same ball show where the generator should go."""
        return isinstance(self.game.ball, TransportBall) and not self.game.form.is_local

    def _harms(self, decision: Tensor) -> Tensor:
        return torch.stack([self.game.harm(decision, cloud) for cloud in self.clouds.unbind(1)], 1)

    def _worst(self, decision: Tensor) -> tuple[Tensor, Tensor]:
        """An index into `thetas` and `clouds`."""
        return torch.arange(len(decision), device=decision.device), self._harms(decision).argmax(1)

    def keep(self, theta: Tensor, decision: Tensor) -> None:
        theta, cloud = self.game.inside(theta, decision)
        self.thetas = torch.cat([self.thetas, theta[:, None]], 1)
        self.clouds = torch.cat([self.clouds, cloud[:, None]], 1)
        if self.thetas.shape[1] > _MOST_CLOUDS:
            kept = torch.maximum(self._harms(decision), self._harms(self.decision)).topk(_MOST_CLOUDS).indices
            rows = torch.arange(len(kept), device=kept.device)[:, None]
            self.thetas, self.clouds = self.thetas[rows, kept], self.clouds[rows, kept]

    def climb(self, decision: Tensor, ascent: Ascent, rows: Tensor | slice = slice(None)) -> Tensor:
        """With the `ascent` of these contexts. Each gets a share of the steps, as a ball may never stop gaining."""
        left, theta = (self.budget - self.steps).minimum(self.budget / 3)[rows], self.game.family.anchor.clone()
        end = play(Climb(self.game.take(rows), ascent, decision[rows], left))
        theta[rows], self.steps = choose(left > 0, end.theta, theta[rows]), self.steps.clone()
        self.steps[rows] += end.steps * (left > 0)
        self.keep(theta, decision)
        return end.status.masked_fill(left <= 0, rank(Status.BUDGET_EXHAUSTED))

    def _rivals_free_moves(self, decision: Tensor) -> Tensor:
        """[B]: on the first few draws, the worst generator does nearly all the harm that free moves as long could."""
        batch = self.game.batch
        is_large = batch.draws.scenarios.shape[1] > 2 * _COMPARED_DRAWS
        if batch.draws.is_table or batch.problem.cloud_size or not is_large:
            return torch.zeros_like(self.status, dtype=torch.bool)
        few = self.clouds[self._worst(decision)][:, :_COMPARED_DRAWS]
        draws = replace(batch.draws, scenarios=batch.draws.scenarios[:, :_COMPARED_DRAWS])
        used = draws.distance(few, draws.scenarios).maximum(self.game.ball.limit / 2)
        free = draws.scenarios + free_moves(replace(batch, draws=draws), used, decision)
        nominal, reached, most = (self.game.harm(decision, cloud) for cloud in (draws.scenarios, few, free))
        return reached - nominal > _NEARLY_ALL * (most - nominal)

    def _guided_climb(self, decision: Tensor) -> None:
        """The worst free moves show which scenarios to carry across a kink that no slope shows."""
        if not self._has_guide or not len(rows := (~self._rivals_free_moves(decision)).nonzero()[:, 0]):
            return
        ascent = self.ascent.take(rows)
        draws = ascent.family.draws
        order = ascent.family.family.tie_order(draws)
        moves = free_moves(self.game.batch.take(rows), ascent.ball.limit, decision[rows], order)
        slopes = value_and_gradient(lambda move: draws.distance(move, 0 * move), moves)[1]  # steepest along those moves
        ascent.restart(ascent.family.anchor)
        for _ in range(2):
            ascent.step(slopes)
        self.climb(decision, ascent, rows)

    def _challenge(self) -> None:
        self._guided_climb(self.decision)
        if not self.game.form.is_local:
            self.keep(2 * self.game.family.anchor - self.thetas[:, 0], self.decision)

    def round(self) -> Tensor:
        self._challenge()
        record(self.game.batch.problem, "exchange", self._harms(self.decision).amax(1))
        return torch.ones_like(self.status, dtype=torch.bool)

    def outcome(self) -> Played:
        worst = self._worst(self.decision)
        return Played(self.decision, self.thetas[worst], self.status, self.steps, scenarios=self.clouds[worst])
