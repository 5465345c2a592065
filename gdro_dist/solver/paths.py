"""A game against a family of generators, from its start to its end: the batched rounds, and then the exact path."""

from dataclasses import replace

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent
from gdro_dist.adversaries.heads import is_head
from gdro_dist.core.status import Status, rank
from gdro_dist.core.tensors import choose, with_rows_replaced
from gdro_dist.solver.challenge import far_harm
from gdro_dist.solver.exchange import exchange
from gdro_dist.solver.game import BestReplies, Climb, Game, JointDescent, Played
from gdro_dist.solver.loop import iterate
from gdro_dist.solver.separator import GeneratorSeparator

_MOST_FIRST_STEPS = 96
_DRAWS_PER_PARAMETER = 3  # of each outcome coordinate: with fewer, a family can move each draw by itself
_RIVALS = 0.7  # of what a few far moves do: a head that does less harm has missed a kink


def _first_rounds(game: Game) -> type[Climb]:
    """How the decision moves while the generator climbs. In a stress test, it stands."""
    if game.batch.fixed is None and game.structure.has_exact_response:
        return BestReplies
    if game.batch.fixed is None and game.structure.has_convex_set:
        return JointDescent
    return Climb


def _can_settle(game: Game, ascent: Ascent) -> bool:
    """Whether the batched rounds' own stopping test can be believed.

    It weighs slopes against the noise of a sampler's draws. And the family must be stiff: one that can move each draw
    by itself pulls the draws apart on either side of a kink, and so leaves the decision where it was.
    """
    is_stiff = ascent.points[0].numel() >= _DRAWS_PER_PARAMETER * ascent.theta.shape[1]
    if game.batch.decisions_only and game.structure.has_exact_response:  # the exact path would only add the bounds
        return is_stiff
    return is_stiff and is_head(game.family.family) and game.batch.can_settle


def _checked(game: Game, first: Played) -> Played:
    """The first rounds' end, inside the ball. It stays `converged` only where their stopping test can be believed."""
    theta, cloud = game.inside(first.theta, first.decision)
    is_believed = torch.full_like(first.status, game.stands_alone, dtype=torch.bool)
    if game.stands_alone and is_head(game.family.family):
        harm = game.harm(first.decision, cloud) - game.harm(first.decision, game.batch.draws.scenarios)
        is_believed = harm >= _RIVALS * far_harm(game, first.decision)
    status = first.status.masked_fill((first.status == rank(Status.CONVERGED)) & ~is_believed, rank(Status.UNCHECKED))
    no_bound = torch.full_like(game.batch.radius, torch.nan).double()
    return Played(first.decision, theta, status, first.steps, no_bound, cloud)


def _exact_path(game: Game, ascent: Ascent, first: Played, budget: Tensor) -> Played:
    """Attacks and answers in turn, from where the `first` rounds ended. A decision that stands is attacked once."""
    start = choose(first.status == rank(Status.NON_FINITE), game.batch.first_decision, first.decision)
    separator = GeneratorSeparator.after(replace(first, decision=start), game, ascent, budget)
    if game.batch.fixed is None:
        return exchange(separator, start, can_blend=game.structure.has_convex_set)
    status = separator.attack(start, start).status
    return separator.report(start, status, torch.full_like(budget, torch.nan).double())


def solve_game(game: Game, ascent: Ascent, start: Tensor, budget: Tensor, prove: bool | None) -> Played:
    """Within a `budget` [B] of ascent steps.

    prove: True takes every context down the exact path, and None those that the batched rounds do not settle. False
        takes none, if the batched rounds move the decision.
    """
    rounds = _first_rounds(game)
    if rounds is Climb and game.batch.fixed is None:  # only the exchange can move this decision
        prove = True
    elif rounds is Climb and prove is False:
        prove = None
    game = replace(game, stands_alone=not prove and _can_settle(game, ascent))
    first_budget = budget if prove is False else (budget / 2).clamp(max=_MOST_FIRST_STEPS)
    first = iterate(rounds(game, ascent, start, first_budget))
    if not game.stands_alone and prove is not False:
        return _exact_path(game, ascent, first, budget)

    end = _checked(game, first)
    rows = (end.status > rank(Status.CONVERGED)).nonzero()[:, 0]
    if prove is False or not len(rows):
        return end
    rest = _exact_path(replace(game.take(rows), stands_alone=False), ascent.take(rows), first.take(rows), budget[rows])
    return with_rows_replaced(end, rows, rest)
