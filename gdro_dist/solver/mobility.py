"""Whether a family has left alone an output that the loss depends on, as it must where it has no gradient."""

import torch
from torch import Tensor

from gdro_dist.core.gradients import value_and_gradient
from gdro_dist.core.tensors import tiny
from gdro_dist.problems.support import support_of
from gdro_dist.solver.game import Game

_MATTERS = 0.05  # of what all the outputs together could add to the loss
_NUDGE = 1e-3  # of each parameter
_UNMOVED = 1e-8  # of the mean squared move


def leaves_an_output(game: Game, decision: Tensor, cloud: Tensor) -> Tensor:
    """[B], for the adversary's scenarios `cloud` [B, M, D].

    An output matters if the loss rises along random moves of it. That also shows the slope beside a kink.
    """
    draws, problem, nominal = game.batch.draws, game.batch.problem, game.batch.draws.scenarios
    anchored = game.family.generate(game.family.anchor)
    moved = draws.measured(cloud - anchored).square().mean(1)
    reach = moved.mean(1).sqrt()
    if not reach.all():  # against a decision that it cannot harm a family stays put, which shows nothing
        nudge = _NUDGE * draws.normal(1, game.family.anchor.shape[1])[:, 0]
        nudged = draws.measured(game.family.generate(game.family.anchor + nudge) - anchored).square().mean(1)
        moved = torch.where(reach[:, None] > 0, moved, nudged)
    reach = torch.where(reach > 0, reach, draws.ball_unit)[:, None, None]

    noise = draws.units.displacement(reach * draws.normal(*nominal.shape[1:]))
    probe = support_of(problem, nominal).hold(nominal + noise, nominal)
    slopes = value_and_gradient(lambda points: problem.expected_loss(decision, points), probe)[1]
    gains = (slopes * (probe.detach() - nominal)).nan_to_num(0.0, 0.0, 0.0).relu().sum(1)

    is_unmoved = moved <= _UNMOVED * moved.sum(1, keepdim=True)
    return (gains * is_unmoved).sum(1) > _MATTERS * gains.sum(1).clamp(min=tiny(gains))
