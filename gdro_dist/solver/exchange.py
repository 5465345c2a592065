"""The end of a game against a family of generators: fresh attacks on the decision, and a proof.

Ascent is local, so the opening rounds may have missed an adversary. Each attack's cloud joins those already found, and
the master problem finds the decision that does best against them all. That bounds the robust value from below. While
the gap is open, a decision on the way to the master's is attacked, and taken only if its gain survives.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent
from gdro_dist.adversaries.balls import TransportBall
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.gradients import value_and_gradient
from gdro_dist.core.status import Status, rank, ranks
from gdro_dist.core.tensors import choose, per_row
from gdro_dist.solver.cutting_plane.finish import Goal
from gdro_dist.solver.game import DECISION_STEPS, STEPS_PER_ROUND, BestReplies, Climb, Game, JointDescent, Played
from gdro_dist.solver.loop import Player, play, record
from gdro_dist.solver.minimise import minimise
from gdro_dist.solver.wasserstein import closed_form, free_decision, free_moves

_MASTER = Goal(tolerance=1e-3, quiet=True, starts_near=True)
_ALLOWED_GAP = 2  # in tolerances: the ascent stops short by about one, which the master's decision can exploit
_RIDGE = 4  # in allowed gaps: an opening that ends so far off has been chasing an adversary that changes sides
_COMPARED_DRAWS, _NEARLY_ALL = 64, 0.8  # a last layer reaches about 0.9 of the free harm, and a guide adds nothing
_DRAWS_PER_PARAMETER = 3  # of each outcome coordinate: with fewer, a family can move each draw by itself
_MOST_CLOUDS = 16  # the master problem's cost grows with their number, so the least harmful are dropped


@dataclass
class Exchange(Player[Played]):
    game: Game
    ascent: Ascent
    budget: Tensor
    decision: Tensor
    status: Tensor  # of the attack on `decision`
    steps: Tensor
    lower: Tensor
    thetas: Tensor  # [B, G, P], of the adversaries found
    clouds: Tensor  # [B, G, M, D]
    target: Tensor  # the master's decision
    trust: Tensor  # [B], the share of the way to it that is tried next
    on_ridge: Tensor | None = None
    rounds: int = 0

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
        thetas, self.clouds = torch.cat([self.thetas, theta[:, None]], 1), torch.cat([self.clouds, cloud[:, None]], 1)
        self.thetas = thetas
        if thetas.shape[1] > _MOST_CLOUDS:
            kept = torch.maximum(self._harms(decision), self._harms(self.decision)).topk(_MOST_CLOUDS).indices
            rows = torch.arange(len(kept), device=kept.device)[:, None]
            self.thetas, self.clouds = thetas[rows, kept], self.clouds[rows, kept]

    def _climb(self, decision: Tensor, ascent: Ascent, rows: Tensor | slice = slice(None)) -> Tensor:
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
        if batch.draws.fresh is None or batch.problem.cloud_size or not is_large:
            return torch.zeros_like(self.status, dtype=torch.bool)
        few = self.clouds[self._worst(decision)][:, :_COMPARED_DRAWS]
        draws = replace(batch.draws, scenarios=batch.draws.scenarios[:, :_COMPARED_DRAWS])
        used = draws.distance(few, draws.scenarios).maximum(self.game.ball.limit / 2)
        free = draws.scenarios + free_moves(replace(batch, draws=draws), used, decision)
        nominal, found, most = (self.game.harm(decision, cloud) for cloud in (draws.scenarios, few, free))
        return found - nominal > _NEARLY_ALL * (most - nominal)

    def _guided_climb(self, decision: Tensor) -> None:
        """The worst free moves show which scenarios to carry across a kink that no slope shows."""
        if not self._has_guide or not len(rows := (~self._rivals_free_moves(decision)).nonzero()[:, 0]):
            return
        ascent = self.ascent.take(rows)
        draws = ascent.family.draws
        moves = free_moves(replace(self.game.batch.take(rows), draws=draws), ascent.ball.limit, decision[rows])
        slopes = value_and_gradient(lambda own: draws.distance(own, 0 * own), moves)[1]  # steepest along those moves
        ascent.restart(ascent.family.anchor)
        for _ in range(2):
            ascent.step(slopes)
        self._climb(decision, ascent, rows)

    def _candidate(self) -> Tensor:
        game, tried = self.game, self.target
        if self.game.form.has_convex_set:
            tried = torch.lerp(self.decision, tried, per_row(self.trust, tried))
        if self.on_ridge is None or not len(rows := self.on_ridge.nonzero()[:, 0]):
            return tried
        # There the answer to free moves is the better guess.
        batch, limit = game.batch.take(rows), game.ball.limit[rows]
        guess = closed_form(batch, limit, None) or free_decision(batch, limit, self.decision[rows])
        return tried.index_put((rows,), guess.decision.to(tried))

    def _challenge(self) -> None:
        if not self.rounds:
            self._guided_climb(self.decision)
            if not self.game.form.is_local:
                self.keep(2 * self.game.family.anchor - self.thetas[:, 0], self.decision)
            return
        tried = self._candidate()
        self.ascent.restart(self.thetas[self._worst(tried)])
        status = self._climb(tried, self.ascent)
        self._guided_climb(tried)
        gains = self._harms(tried).amax(1) < self._harms(self.decision).amax(1)
        self.decision, self.status = choose(gains, tried, self.decision), torch.where(gains, status, self.status)
        is_trusted = gains if self.on_ridge is None else gains | self.on_ridge
        self.trust = torch.where(is_trusted, 2 * self.trust, self.trust / 2).clamp(max=1)

    def _master(self, value: Tensor, enough: Tensor) -> tuple[Tensor, Tensor]:
        """The least worst loss over the clouds, and its status. Often the worst cloud alone closes the gap."""
        batch, least, solved = self.game.batch, torch.zeros_like(value), torch.zeros_like(self.status)
        laws = [FixedPoints.worst_of(batch.problem, self.clouds, batch.draws.weights)]
        if self.game.form.has_exact_response or not (self.rounds or self.game.form.is_local):
            worst = self.clouds[self._worst(self.decision)]
            laws.insert(0, FixedPoints.nominal(batch.problem, worst, batch.draws.weights))
        rows, self.target = torch.arange(len(value), device=value.device), self.decision.clone()
        for law in laws:
            found = minimise(law.take(rows), self.decision[rows], _MASTER)
            self.lower[rows] = torch.fmax(self.lower[rows], found.lower.to(self.lower))
            self.target[rows], least[rows] = found.decision, found.value.to(value)
            solved[rows] = ranks(found.status).to(solved)
            if not len(rows := (~(value - least <= enough) | (solved > rank(Status.CONVERGED))).nonzero()[:, 0]):
                break
        return least, solved

    def round(self) -> Tensor:
        self._challenge()
        game, value = self.game, self._harms(self.decision).amax(1)
        record(game.batch.problem, "exchange", value)
        if game.batch.fixed is not None:
            return torch.ones_like(self.status, dtype=torch.bool)
        enough = _ALLOWED_GAP * game.enough(value, value - game.harm(self.decision, game.batch.draws.scenarios))
        least, solved = self._master(value, enough)
        self.on_ridge = None if self.rounds or not self._has_guide else ~(value - least <= _RIDGE * enough)
        self.rounds += 1
        settled = self.trust * (value - least) <= enough
        # Against a few clouds the loss may have no least value, though against the whole ball it has.
        lost, broken = solved > rank(Status.UNCHECKED), self.status > rank(Status.UNCHECKED)
        verdict = torch.where(settled, solved, rank(Status.BUDGET_EXHAUSTED)).masked_fill(lost, rank(Status.STALLED))
        done = settled | broken | (lost & (self.rounds > 1)) | (self.budget - self.steps < STEPS_PER_ROUND)
        self.status = torch.where(done, self.status.maximum(verdict), self.status)
        return done

    def outcome(self) -> Played:
        worst = self._worst(self.decision)
        return Played(self.decision, self.thetas[worst], self.status, self.steps, self.lower, self.clouds[worst])


def solve_game(game: Game, ascent: Ascent, start: Tensor, budget: Tensor, proves: bool) -> Played:
    """The opening rounds, with half of the `budget` [B] of ascent steps, and then the exchange."""
    form, is_fixed = game.form, game.batch.fixed is not None
    opening = Climb if is_fixed else next(player for player in DECISION_STEPS if player.accepts(form))
    is_all = not (proves or opening is Climb)
    end = play(opening(game, ascent, start, budget if is_all else budget / 2))
    # A best reply sits on the loss's kinks. A stiff family carries draws across them, where a supple one only pulls
    # the draws apart on either side, and so leaves the decision where it was.
    is_stiff = ascent.points[0].numel() >= _DRAWS_PER_PARAMETER * ascent.theta.shape[1]
    crosses_kinks = opening is BestReplies and is_stiff
    is_enough = crosses_kinks and game.batch.decisions_only and not (end.status > rank(Status.CONVERGED)).any()
    if is_all and not crosses_kinks:  # it can settle on a kink, well short of the optimum
        return replace(end, status=end.status.masked_fill(end.status == rank(Status.CONVERGED), rank(Status.UNCHECKED)))
    if is_all or is_enough:
        return end
    decision, status = end.decision, end.status
    if opening is JointDescent:  # its steps may have left the loss's domain
        decision = choose(status == rank(Status.NON_FINITE), start, decision)
    unknown = torch.full_like(budget, torch.nan, dtype=torch.float64)
    found = end.theta[:, None][:, :0], game.batch.draws.scenarios[:, None][:, :0]
    trust = torch.ones_like(budget)
    exchange = Exchange(game, ascent, budget, decision, status, end.steps, unknown, *found, decision, trust)
    exchange.keep(end.theta, decision)
    if opening is not Climb and (status > rank(Status.CONVERGED)).any():  # a moving decision kept the ascent unsettled
        ascent.restart(exchange.thetas[:, 0])
        exchange.status = exchange._climb(decision, ascent)
    return play(exchange)
