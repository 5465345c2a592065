"""The decision against a family of generators, where the problem offers no step sizes.

It is an exchange method. The generator attacks the decision, and its cloud joins those already found. The decision
that does best against all of them is then solved for exactly, which also gives the lower bound. Ascent is local, so
a gain may only be an adversary that was missed: a new decision is taken only if its gain survives a fresh attack.
"""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import TransportBall
from gdro_dist.adversaries.boundary import onto_edge
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.precision import wide
from gdro_dist.problems.protocols import declared_region
from gdro_dist.solver.adaptive import AdaptiveSteps, Opening
from gdro_dist.solver.checks import mixes_scenarios
from gdro_dist.solver.cutting_plane.finish import Goal
from gdro_dist.solver.game import Game, GameResult
from gdro_dist.solver.loop import Player, play
from gdro_dist.solver.minimise import minimise
from gdro_dist.solver.wasserstein import free_decision, free_slopes
from gdro_dist.status import Status, weakest
from gdro_dist.tensors import PerContext, choose, per_row

_ALLOWED_GAP = 2.5  # in tolerances: ascent stops short by about one, and the decision could exploit that
_GAP_ON_A_RIDGE = 0.5
_MASTER = Goal(tolerance=1e-3, quiet=True)
_LEAST_STEPS = 8
_FAR_SHORT, _LONG_OPENING = 0.3, 128
_STATUSES = list(Status)


def attack(game: Game, decision: Tensor, budget: Tensor, guided: bool = True) -> GameResult:
    """The worst generator against a decision that stands. A `guided` one first imitates the worst free moves."""
    game = replace(game, batch=replace(game.batch, fixed=decision), budget=budget)
    if not (guided and isinstance(game.constraint, TransportBall)):
        return game.played(AdaptiveSteps.begin(game, decision, None))
    slopes, free_gain = free_slopes(game.batch, game.constraint.limit, decision)
    found = game.played(AdaptiveSteps.begin(game, decision, Opening(slopes)))
    # Where the loss is flat at every sample, a few must be singled out and carried far, which takes longer to learn.
    gain = game.harm(decision, found.scenarios) - game.harm(decision, game.batch.draws.scenarios)
    rows = ((gain < _FAR_SHORT * free_gain) & (budget - found.steps >= 2 * _LONG_OPENING)).nonzero()[:, 0]
    if not len(rows):
        return found
    game, first = replace(game, budget=budget - found.steps).take(rows), found.take(rows)
    second = game.played(AdaptiveSteps.begin(game, decision[rows], Opening(slopes[rows], _LONG_OPENING)))
    return found.with_rows(rows, replace(game.more_harmful(first, second), steps=first.steps + second.steps))


def _codes(statuses: tuple[Status, ...], like: Tensor) -> Tensor:
    """Statuses as numbers that rise as they claim less."""
    return torch.tensor([_STATUSES.index(each) for each in statuses]).to(like.device)


@dataclass(frozen=True)
class _Standing(PerContext):
    decision: Tensor
    theta: Tensor
    scenarios: Tensor
    status: Tensor
    steps: Tensor
    lower: Tensor


@dataclass
class _Exchange(Player[_Standing]):
    game: Game
    decision: Tensor
    thetas: Tensor  # [B, G, P], of every adversary found
    clouds: Tensor  # [B, G, M, D]
    status: Tensor  # of the attack on `decision`
    steps: Tensor
    lower: Tensor
    trust: Tensor  # the share of the way to the master's decision that is tried next
    target: Tensor  # the decision that does best against the clouds so far
    convex_set: bool

    def _harms(self, decision: Tensor) -> Tensor:
        return torch.stack([self.game.harm(decision, cloud) for cloud in self.clouds.unbind(1)], 1)

    def _allowance(self) -> Tensor:
        """A ball that does not limit transport may never stop gaining, so there each attack gets a share."""
        left = self.game.budget - self.steps
        return left if isinstance(self.game.constraint, TransportBall) else left.minimum(self.game.budget / 3)

    def _challenge(self, decision: Tensor) -> Tensor:
        """Attack it, and keep the adversary and its mirror image. Returns the attack's status."""
        game = self.game
        found = attack(game, decision, self._allowance())
        mirror = onto_edge(game.adversary, game.constraint, 2 * game.adversary.anchor - found.theta)
        self.thetas = torch.cat([self.thetas, torch.stack([found.theta, mirror[0]], 1)], 1)
        self.clouds = torch.cat([self.clouds, torch.stack([found.scenarios, mirror[1]], 1)], 1)
        self.steps = self.steps + found.steps
        return _codes(found.status, self.steps)

    def _master(self, clouds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The best decision against these clouds, its worst loss, and its status."""
        batch = self.game.batch
        found = minimise(FixedPoints.worst_of(batch.problem, clouds, batch.draws.weights), self.decision, _MASTER)
        self.lower = torch.fmax(self.lower, found.lower.to(self.lower.device))
        return found.decision, found.value.to(self.trust), _codes(found.status, self.steps)

    def _try_the_target(self) -> None:
        if not self.clouds.shape[1]:
            self.status = self._challenge(self.decision)
            return
        game, tried, is_guided = self.game, self.target, torch.zeros_like(self.trust, dtype=torch.bool)
        if self.convex_set:
            tried = torch.lerp(self.decision, tried, per_row(self.trust, tried))
        if self.clouds.shape[1] == 2 and isinstance(game.constraint, TransportBall):
            # Descent's rough answer may have been far off. If so, the free adversary's answer in full comes first.
            guide = free_decision(game.batch, game.constraint.limit, self.decision).decision
            now, then, least = (self._harms(each).amax(1) for each in (self.decision, guide, self.target))
            is_guided = now - then > 0.05 * (now - least)
            tried = choose(is_guided, guide, tried)
        status = self._challenge(tried)
        gains = self._harms(tried).amax(1) < self._harms(self.decision).amax(1)
        self.decision, self.status = choose(gains, tried, self.decision), torch.where(gains, status, self.status)
        self.trust = torch.where(gains | is_guided, 2 * self.trust, self.trust / 2).clamp(max=1)

    def round(self) -> Tensor:
        self._try_the_target()
        game, value = self.game, self._harms(self.decision).amax(1)
        gain = value - game.harm(self.decision, game.batch.draws.scenarios)
        self.target, least, solved = self._master(self.clouds)
        # A gain that holds against an adversary and its mirror image alike does not come from a missed one.
        harms = self._harms(self.target).unflatten(1, (-1, 2)).amin(2).amax(1)
        allowed = torch.where(least - harms < game.tolerance * gain, _GAP_ON_A_RIDGE, _ALLOWED_GAP)
        enough = (allowed * game.tolerance * gain).maximum(1e-7 * value.abs())
        settled = self.trust * (value - least) <= enough
        spent = game.budget - self.steps < _LEAST_STEPS
        broken = self.status > _STATUSES.index(Status.UNCHECKED)
        # Against a few clouds the loss may have no least value, though against the whole ball it has.
        lost = solved > _STATUSES.index(Status.UNCHECKED)
        verdict = torch.where(settled, solved, _STATUSES.index(Status.BUDGET_EXHAUSTED)).masked_fill(
            lost, _STATUSES.index(Status.STALLED)
        )
        done = settled | spent | broken | lost
        self.status = torch.where(done, self.status.maximum(verdict), self.status)
        return done

    def outcome(self) -> _Standing:
        worst = torch.arange(len(self.rows), device=self.rows.device), self._harms(self.decision).argmax(1)
        return _Standing(self.decision, self.thetas[worst], self.clouds[worst], self.status, self.steps, self.lower)


def by_exchange(game: Game) -> GameResult:
    batch, count = game.batch, len(game.closest)
    if mixes_scenarios(batch.problem, batch.draws.scenarios, batch.nominal):
        batch = replace(batch, problem=copy.copy(batch.problem))
        batch.problem.cloud_size = batch.draws.scenarios.shape[1]
        game = replace(game, batch=batch)
    if batch.fixed is not None:
        # Ascent is local, so a decision that stands is attacked both from the nominal model and by the guide.
        found = attack(game, batch.fixed, game.budget, guided=False)
        is_transport = isinstance(game.constraint, TransportBall)
        return game.more_harmful(found, attack(game, batch.fixed, game.budget)) if is_transport else found
    decision, endless = batch.nominal, (False,) * count
    if isinstance(game.constraint, TransportBall):
        free = free_decision(batch, game.constraint.limit)
        decision = choose(game.closest <= game.constraint.limit, free.decision, decision)
        endless = tuple(each is Status.UNBOUNDED for each in free.status)
    region, rows = declared_region(batch.problem, decision[0]), torch.arange(count, device=decision.device)
    player = _Exchange(
        rows=rows,
        game=game,
        decision=decision,
        thetas=game.adversary.anchor[:, None][:, :0],
        clouds=batch.draws.scenarios[:, None][:, :0],
        status=0 * rows,
        steps=0 * rows,
        lower=torch.full_like(game.closest, torch.nan, dtype=torch.float64),
        trust=torch.ones_like(game.closest),
        convex_set=region is not None and not region.steps.any(),
        target=decision,
    )
    end = play(player)
    status = tuple(
        weakest(_STATUSES[code], *[Status.UNBOUNDED] * flag) for code, flag in zip(end.status.tolist(), endless)
    )
    return GameResult(end.decision, end.theta, end.scenarios, end.scenarios, status, end.steps, wide(end.lower))
