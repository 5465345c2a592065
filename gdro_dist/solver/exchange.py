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
from gdro_dist.adversaries.heads import is_head
from gdro_dist.core.status import Status, rank, ranks
from gdro_dist.core.tensors import choose, per_row, with_rows_replaced
from gdro_dist.solver.algorithm1 import Algorithm1Ascent, Algorithm1Steps
from gdro_dist.solver.attacks import Attacks
from gdro_dist.solver.challenge import far_harm
from gdro_dist.solver.cutting_plane.finish import Goal
from gdro_dist.solver.game import DECISION_STEPS, STEPS_PER_ROUND, Climb, Game, Played
from gdro_dist.solver.loop import play, record
from gdro_dist.solver.minimise import minimise

_MASTER = Goal(tolerance=1e-3, quiet=True, starts_near=True)
_MOST_FIRST_STEPS = 96
_DRAWS_PER_PARAMETER = 3  # of each outcome coordinate: with fewer, a family can move each draw by itself
_RIVALS = 0.7  # of what a few far moves do: a head that does less harm has missed a kink
_ALLOWED_GAP = 2  # in tolerances: the ascent stops short by about one, which the master's decision can exploit


@dataclass
class Exchange(Attacks):
    lower: Tensor
    target: Tensor  # the master's decision
    trust: Tensor  # [B], the share of the way to it that is tried next
    rounds: int = 0

    @classmethod
    def after(cls, attacks: Attacks) -> "Exchange":
        unknown = torch.full_like(attacks.budget, torch.nan, dtype=torch.float64)
        return cls(**vars(attacks), lower=unknown, target=attacks.decision, trust=torch.ones_like(attacks.budget))

    def _candidate(self) -> Tensor:
        if not self.game.form.has_convex_set:
            return self.target
        return torch.lerp(self.decision, self.target, per_row(self.trust, self.target))

    def _challenge(self) -> None:
        if not self.rounds:
            return super()._challenge()
        tried = self._candidate()
        self.ascent.restart(self.thetas[self._worst(tried)])
        status = self.climb(tried, self.ascent)
        self._guided_climb(tried)
        gains = self._harms(tried).amax(1) < self._harms(self.decision).amax(1)
        self.decision, self.status = choose(gains, tried, self.decision), torch.where(gains, status, self.status)
        self.trust = torch.where(gains, 2 * self.trust, self.trust / 2).clamp(max=1)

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


def _exact_path(game: Game, contest: Contest, ascent: Ascent, first: Played, budget: Tensor) -> Played:
    """Attacks and answers in turn, from where the `first` rounds ended."""
    decision = choose(first.status == rank(Status.NON_FINITE), game.batch.first_decision, first.decision)
    no_thetas, no_clouds = first.theta[:, None][:, :0], game.batch.draws.scenarios[:, None][:, :0]
    attacks = Attacks(game, ascent, budget, decision, first.status, first.steps, no_thetas, no_clouds)
    attacks.keep(first.theta, decision)
    if (first.status > rank(Status.CONVERGED)).any():  # a moving decision may have kept the ascent unsettled
        ascent.restart(attacks.thetas[:, 0])
        attacks.status = attacks.climb(decision, ascent)
    return play(contest.ending(attacks))


def solve_game(
    game: Game, contest: Contest, ascent: Ascent, start: Tensor, budget: Tensor, prove: bool | None
) -> Played:
    """The batched rounds, and then the exact path for the contexts that need it, within a `budget` [B] of ascent steps.

    prove: True takes every context down the exact path. False takes none, if the batched rounds move the decision.
    """
    player = next(player for player in contest.decision_steps if player.accepts(game.form))
    if player is Climb:
        prove = contest is DECIDING or prove or None
    game = replace(game, stands_alone=not prove and _can_settle(game, ascent))
    first = play(player(game, ascent, start, budget if prove is False else (budget / 2).clamp(max=_MOST_FIRST_STEPS)))
    if not game.stands_alone and prove is not False:
        return _exact_path(game, contest, ascent, first, budget)

    theta, scenarios = game.inside(first.theta, first.decision)
    harm = game.harm(first.decision, scenarios) - game.harm(first.decision, ascent.points)
    is_believed = torch.zeros_like(first.status, dtype=torch.bool)
    if game.stands_alone:
        is_believed = harm >= _RIVALS * far_harm(game, first.decision) if is_head(game.family.family) else ~is_believed
    is_unchecked = (first.status == rank(Status.CONVERGED)) & ~is_believed
    status = first.status.masked_fill(is_unchecked, rank(Status.UNCHECKED))
    unknown = torch.full_like(budget, torch.nan).double()
    end = Played(first.decision, theta, status, first.steps, unknown, scenarios)
    if prove is False or not len(rows := (status > rank(Status.CONVERGED)).nonzero()[:, 0]):
        return end
    rest = _exact_path(
        replace(game.take(rows), stands_alone=False), contest, ascent.take(rows), first.take(rows), budget[rows]
    )
    return with_rows_replaced(end, rows, rest if rest.lower is not None else replace(rest, lower=unknown[rows]))


def _can_settle(game: Game, ascent: Ascent) -> bool:
    """Whether the batched rounds' own stopping test can be believed.

    It weighs slopes against the noise of a sampler's draws. And the family must be stiff: one that can move each draw
    by itself pulls the draws apart on either side of a kink, and so leaves the decision where it was.
    """
    is_stiff = ascent.points[0].numel() >= _DRAWS_PER_PARAMETER * ascent.theta.shape[1]
    if game.batch.decisions_only and game.form.has_exact_response:  # the exact path would only add the bounds
        return is_stiff
    return is_stiff and is_head(game.family.family) and game.batch.can_settle
