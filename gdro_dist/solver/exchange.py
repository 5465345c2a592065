"""The end of a game against a family of generators: attacks and answers in turn, and a proof.

Each attack's cloud joins those already found, and the master problem finds the decision that does best against them
all. That bounds the robust value from below. While the gap is open, a decision on the way to the master's is attacked,
and taken only if its gain survives.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.status import Status, rank, ranks
from gdro_dist.core.tensors import choose, per_row
from gdro_dist.solver.algorithm1 import Algorithm1Ascent, Algorithm1Steps
from gdro_dist.solver.attacks import Attacks
from gdro_dist.solver.cutting_plane.finish import Goal
from gdro_dist.solver.game import DECISION_STEPS, STEPS_PER_ROUND, BestReplies, Climb, Game, JointDescent, Played
from gdro_dist.solver.loop import play, record
from gdro_dist.solver.minimise import minimise
from gdro_dist.solver.wasserstein import closed_form, free_decision

_MASTER = Goal(tolerance=1e-3, quiet=True, starts_near=True)
_ALLOWED_GAP = 2  # in tolerances: the ascent stops short by about one, which the master's decision can exploit
_RIDGE = 4  # in allowed gaps: first rounds that end so far off have been chasing an adversary that changes sides
_DRAWS_PER_PARAMETER = 3  # of each outcome coordinate: with fewer, a family can move each draw by itself


@dataclass
class Exchange(Attacks):
    lower: Tensor
    target: Tensor  # the master's decision
    trust: Tensor  # [B], the share of the way to it that is tried next
    on_ridge: Tensor | None = None
    rounds: int = 0

    @classmethod
    def after(cls, attacks: Attacks) -> "Exchange":
        unknown = torch.full_like(attacks.budget, torch.nan, dtype=torch.float64)
        return cls(**vars(attacks), lower=unknown, target=attacks.decision, trust=torch.ones_like(attacks.budget))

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
            return super()._challenge()
        tried = self._candidate()
        self.ascent.restart(self.thetas[self._worst(tried)])
        status = self.climb(tried, self.ascent)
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
            reply = minimise(law.take(rows), self.decision[rows], _MASTER)
            self.lower[rows] = torch.fmax(self.lower[rows], reply.lower.to(self.lower))
            self.target[rows], least[rows] = reply.decision, reply.value.to(value)
            solved[rows] = ranks(reply.status).to(solved)
            if not len(rows := (~(value - least <= enough) | (solved > rank(Status.CONVERGED))).nonzero()[:, 0]):
                break
        return least, solved

    def round(self) -> Tensor:
        self._challenge()
        game, value = self.game, self._harms(self.decision).amax(1)
        record(game.batch.problem, "exchange", value)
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
        return replace(super().outcome(), lower=self.lower)


@dataclass(frozen=True)
class Contest:
    """Who plays a game. In a stress test the decision stands, and only the adversary moves."""

    decision_steps: tuple[type[Climb], ...]
    ending: Callable[[Attacks], Attacks]
    algorithm1: type[Algorithm1Ascent]
    resumes: bool  # from the decision on a nearly equal problem


DECIDING = Contest(DECISION_STEPS, Exchange.after, Algorithm1Steps, resumes=True)
STRESS_TEST = Contest((Climb,), lambda attacks: attacks, Algorithm1Ascent, resumes=False)


def solve_game(game: Game, contest: Contest, ascent: Ascent, start: Tensor, budget: Tensor, proves: bool) -> Played:
    """The first rounds, with half of the `budget` [B] of ascent steps, and then the contest's ending."""
    first = next(player for player in contest.decision_steps if player.accepts(game.form))
    is_all = not (proves or first is Climb)
    end = play(first(game, ascent, start, budget if is_all else budget / 2))
    # A best reply sits on the loss's kinks. A stiff family carries draws across them, where a supple one only pulls
    # the draws apart on either side, and so leaves the decision where it was.
    is_stiff = ascent.points[0].numel() >= _DRAWS_PER_PARAMETER * ascent.theta.shape[1]
    crosses_kinks = first is BestReplies and is_stiff
    is_enough = crosses_kinks and game.batch.decisions_only and not (end.status > rank(Status.CONVERGED)).any()
    if is_all and not crosses_kinks:  # it can settle on a kink, well short of the optimum
        return replace(end, status=end.status.masked_fill(end.status == rank(Status.CONVERGED), rank(Status.UNCHECKED)))
    if is_all or is_enough:
        return end
    decision, status = end.decision, end.status
    if first is JointDescent:  # its steps may have left the loss's domain
        decision = choose(status == rank(Status.NON_FINITE), start, decision)
    no_thetas, no_clouds = end.theta[:, None][:, :0], game.batch.draws.scenarios[:, None][:, :0]
    attacks = Attacks(game, ascent, budget, decision, status, end.steps, no_thetas, no_clouds)
    attacks.keep(end.theta, decision)
    if first is not Climb and (status > rank(Status.CONVERGED)).any():  # a moving decision kept the ascent unsettled
        ascent.restart(attacks.thetas[:, 0])
        attacks.status = attacks.climb(decision, ascent)
    return play(contest.ending(attacks))
