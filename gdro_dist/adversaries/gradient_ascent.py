"""The step by which any family climbs the loss inside its ball, through autograd.

With slopes g of the loss and the ball's measure s, the step maximises the linearised loss subject to a quadratic model
of s. In the family's metric P that is (t · P g − P ∇s / 2) / κ, where t spends what is left of the radius and κ is the
curvature that the last step met. For a bare last layer κ is 1, and one step is the ridge regression scaled to the
radius. Whatever follows the layer is linearised anew at each step, and a line search cuts back a step that overshoots.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent
from gdro_dist.adversaries.balls import AmbiguitySet
from gdro_dist.adversaries.base import probabilities
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.preconditioner import Preconditioner
from gdro_dist.core.tensors import choose, flat, tiny
from gdro_dist.problems.base import DecisionProblem

_SEARCHES = 6  # each cuts a step by up to a factor of ten
_OVERSHOOT = 1.5  # of the ball: how far outside it a step may end, for the next one to mend
_NOISE = 1e-4  # of the ball: a shorter move shows rounding, and no curvature
_FIT_ROUNDS, _STEPS_PER_PAIRING = 12, 8  # for a family that does not start at the nominal scenarios
_FITTED = 1e-2  # of the ball: an anchor this near stands for the nominal model


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (flat(first) * flat(second)).sum(1)


class _Point(NamedTuple):
    """With the graph from θ to the rest."""

    theta: Tensor
    outputs: Tensor
    measure: Tensor


@torch.enable_grad()
def _evaluated(family: BoundFamily, ball: AmbiguitySet, theta: Tensor) -> _Point:
    theta = theta.detach().requires_grad_()
    outputs = family.generate(theta)
    if not outputs.requires_grad:
        outputs = outputs + 0 * theta[:, :1, None]
    return _Point(theta, outputs, ball.estimate(family, theta, outputs))


@dataclass
class GradientAscent(Ascent):
    preconditioner: Preconditioner
    curvature: Tensor  # [B], κ
    pace: Tensor  # [B], the share of each step that is taken. It falls while steps undo each other
    last_force: Tensor  # [B, P]
    _point: _Point | None = field(default=None, init=False)

    @classmethod
    def begin(cls, problem: DecisionProblem, family: BoundFamily, ball: AmbiguitySet) -> "GradientAscent":
        draws, anchor, point = family.draws, family.anchor, _evaluated(family, ball, family.anchor)
        preconditioner = Preconditioner.of(family, point.theta, point.outputs, ball.limit)
        nominal = problem, draws.scenarios, probabilities(draws.scenarios, draws.weights)
        ones = torch.ones_like(anchor[:, 0])
        ascent = cls(*nominal, family, ball, anchor, preconditioner, ones, ones, torch.zeros_like(anchor))
        ascent._point = point
        return ascent

    def restart(self, theta: Tensor) -> None:
        self.theta, self.last_force, self._point = theta, torch.zeros_like(theta), None
        self.curvature = self.pace = torch.ones_like(self.pace)

    @property
    def point(self) -> _Point:
        self._point = self._point or _evaluated(self.family, self.ball, self.theta)
        return self._point

    @property
    def cloud(self) -> Tensor:
        return self.point.outputs.detach()

    @property
    def spent(self) -> Tensor:
        return self.point.measure.detach()

    def step(self, slopes: Tensor) -> None:
        point, limit = self.point, self.ball.limit.to(self.theta)
        steepest = flat(slopes).abs().amax(1).clamp(min=tiny(slopes))  # the loss's unit could overflow below
        rise = torch.autograd.grad(point.outputs, point.theta, slopes / steepest[:, None, None], retain_graph=True)[0]
        pull = torch.autograd.grad(point.measure, point.theta, torch.full_like(point.measure, 0.5))[0]
        uphill, inward = self.preconditioner.step(rise), self.preconditioner.step(pull)
        measure = point.measure.detach().to(limit)
        room = (self.curvature * (limit - measure) + _dot(pull, inward)).clamp(min=0)
        steepness = _dot(rise, uphill)
        reach = torch.where(steepness > 0, (room / steepness).sqrt(), 0.0)[:, None]
        force, way = reach * rise - pull, reach * uphill - inward
        length = _dot(force, way)
        undoes = _dot(self.last_force, way) < -0.5 * length
        self.pace = torch.where(undoes, self.pace / 2, (self.pace * _OVERSHOOT).clamp(max=1))
        moving = (length > 0) & length.isfinite() & ((steepness > 0) | (measure > limit))
        self.last_force, way = choose(moving, force, 0 * rise), choose(moving, way, torch.zeros_like(way))
        share = self.pace / self.curvature
        for _ in range(_SEARCHES):
            trial = _evaluated(self.family, self.ball, self.theta + share[:, None] * way)
            reached = trial.measure.detach().to(limit)
            overshoots = moving & ~(reached <= torch.maximum(_OVERSHOOT * limit, measure))
            if not overshoots.any():
                break
            share = torch.where(overshoots, share * (limit / reached).sqrt().nan_to_num(0.0).clamp(0.1, 0.5), share)
        else:
            trial = _evaluated(self.family, self.ball, choose(overshoots, self.theta, trial.theta.detach()))
        moved = self.family.draws.distance(trial.outputs.detach(), point.outputs.detach()).to(limit)
        bent = torch.maximum(moved, reached - measure - 2 * share * _dot(pull, way))
        met = torch.maximum(bent / (share.square() * length), self.curvature / 2)
        self.curvature = torch.where(moving & (bent > _NOISE * limit) & met.isfinite(), met, self.curvature)
        self.theta, self._point = trial.theta.detach(), trial


def fitted_to_nominal(problem: DecisionProblem, family: BoundFamily, ball: AmbiguitySet) -> tuple[BoundFamily, Tensor]:
    """The family anchored as near to the nominal cloud as its steps get it, and whether that is inside the ball [B]."""
    outputs = family.generate(family.anchor)
    lowest = ball.measure(family, family.anchor, outputs)
    far = ~(lowest <= _FITTED * ball.limit) & (outputs != family.draws.scenarios).flatten(1).any(1)
    for _ in range(_FIT_ROUNDS if far.any() else 0):
        ball.refresh(family.generate(family.anchor))
        # With no loss to raise and a ball of no size, a step goes straight inwards.
        ascent = GradientAscent.begin(problem, family, ball)
        ascent.ball = replace(ball, limit=_FITTED**2 * ball.limit)
        for _ in range(_STEPS_PER_PAIRING):
            ascent.step(torch.zeros_like(outputs))
        reached = ball.measure(family, ascent.theta, family.generate(ascent.theta))
        family = replace(family, anchor=choose(far & (reached < lowest), ascent.theta, family.anchor))
        lowest = torch.where(far, torch.fmin(reached, lowest), lowest)
    return family, lowest <= ball.limit
