"""The step by which a generator climbs the loss inside its ball.

With slopes g of the loss and the ball's measure s, the step maximises the linearised loss subject to a quadratic model
of s. In the family's metric P that is (t · P g − P ∇s / 2) / κ, where t spends what is left of the radius and κ is the
curvature that the last step met. For a bare last layer κ is 1, and one step is the ridge regression scaled to the
radius. Whatever follows the layer is linearised anew at each step, and a line search cuts back a step that overshoots.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.base import Adversary, Effort, Harm, probabilities
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.preconditioner import Preconditioner
from gdro_dist.core.tensors import choose, flat, tiny
from gdro_dist.problems.base import DecisionProblem

_SEARCHES = 6  # each cuts a step by up to a factor of ten
_OVERSHOOT = 1.5  # of the ball: how far outside it a step may end, for the next one to mend
_NOISE = 1e-4  # of the ball: a shorter move shows rounding, and no curvature
_EDGE = 2e-3  # the share of the ball's width that a search for its edge may leave unused
_EDGE_SEARCHES = 12  # the first half are secant steps, and the rest bisections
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
def _evaluated(family: BoundFamily, ball: Constraint, theta: Tensor) -> _Point:
    theta = theta.detach().requires_grad_()
    outputs = family.generate(theta)
    if not outputs.requires_grad:
        outputs = outputs + 0 * theta[:, :1, None]
    return _Point(theta, outputs, ball.estimate(family, theta, outputs))


@dataclass
class Ascent(Adversary):
    """A generator as the solver's adversary. Each answer is its present cloud, after which it takes one step."""

    family: BoundFamily
    ball: Constraint
    preconditioner: Preconditioner
    theta: Tensor  # [B, P]
    curvature: Tensor  # [B], κ
    pace: Tensor  # [B], the share of each step that is taken. It falls while steps undo each other
    last_force: Tensor  # [B, P]
    _point: _Point | None = field(default=None, init=False)
    exact: ClassVar[bool] = False

    @classmethod
    def begin(cls, problem: DecisionProblem, family: BoundFamily, ball: Constraint) -> "Ascent":
        draws, anchor, point = family.draws, family.anchor, _evaluated(family, ball, family.anchor)
        preconditioner = Preconditioner.of(family, point.theta, point.outputs, ball.limit)
        nominal = problem, draws.scenarios, probabilities(draws.scenarios, draws.weights)
        ones = torch.ones_like(anchor[:, 0])
        ascent = cls(*nominal, family, ball, preconditioner, anchor, ones, ones, torch.zeros_like(anchor))
        ascent._point = point
        return ascent

    def restart(self, theta: Tensor) -> None:
        self.theta, self.last_force, self._point = theta, torch.zeros_like(theta), None
        self.curvature = self.pace = torch.ones_like(self.pace)

    @property
    def point(self) -> _Point:
        self._point = self._point or _evaluated(self.family, self.ball, self.theta)
        return self._point

    def respond(self, decision: Tensor, effort: Effort = Effort.NORMAL) -> Harm:
        with torch.enable_grad():
            inputs = [tensor.detach().requires_grad_() for tensor in (decision, self.point.outputs)]
            value = (self.losses(*inputs) * self.weights).sum(1) + 0 * flat(inputs[0])[:, 0]
            gradient, slopes = torch.autograd.grad(value.sum(), inputs, materialize_grads=True)
        self.step(slopes.nan_to_num(0.0, 0.0, 0.0))
        return Harm(value.detach(), gradient, value.detach().abs())

    def step(self, slopes: Tensor) -> None:
        """Follow the gradient `slopes` [B, M, D] of a mean loss in the scenarios."""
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


def fitted_to_nominal(problem: DecisionProblem, family: BoundFamily, ball: Constraint) -> tuple[BoundFamily, Tensor]:
    """The family anchored as near to the nominal cloud as its steps get it, and whether that is inside the ball [B]."""
    outputs = family.generate(family.anchor)
    lowest = ball.measure(family, family.anchor, outputs)
    far = ~(lowest <= _FITTED * ball.limit) & (outputs != family.draws.scenarios).flatten(1).any(1)
    for _ in range(_FIT_ROUNDS if far.any() else 0):
        ball.refresh(family.generate(family.anchor))
        # With no loss to raise and a ball of no size, a step goes straight inwards.
        ascent = Ascent.begin(problem, family, ball)
        ascent.ball = replace(ball, limit=_FITTED**2 * ball.limit)
        for _ in range(_STEPS_PER_PAIRING):
            ascent.step(torch.zeros_like(outputs))
        reached = ball.measure(family, ascent.theta, family.generate(ascent.theta))
        family = replace(family, anchor=choose(far & (reached < lowest), ascent.theta, family.anchor))
        lowest = torch.where(far, torch.fmin(reached, lowest), lowest)
    return family, lowest <= ball.limit


def onto_edge(
    family: BoundFamily, ball: Constraint, theta: Tensor, harm: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The most harmful parameters, and their scenarios, that a search for the ball's edge along θ's ray finds inside.

    Only points that measured inside are ever returned. The anchor is the last resort.
    """
    offset = (theta - family.anchor).nan_to_num(0.0, 0.0, 0.0)
    best, scenarios = family.anchor, family.draws.scenarios
    inside, most = torch.zeros_like(theta[:, 0]), torch.full_like(theta[:, 0], -torch.inf)
    scale, outside, previous, settled = inside + 1, inside + torch.inf, (inside, inside), ~offset.any(1)
    for attempt in range(_EDGE_SEARCHES):
        trial = family.anchor + scale[:, None] * offset
        outputs = family.generate(trial)
        used = (ball.measure(family, trial, outputs) / ball.limit).clamp(min=0).sqrt().to(scale)
        fits, value = used <= 1, harm(outputs).to(most)
        gains = fits & (value > most) & (~settled | (attempt == 0))
        best = choose(gains, trial, best)
        scenarios = choose(gains, outputs, scenarios)
        most = choose(gains, value, most)
        inside, outside = torch.where(fits, scale, inside), torch.where(fits, outside, scale)
        settled |= fits & ((used > 1 - _EDGE) | ~gains)
        if settled.all():
            break
        guess = scale + (1 - _EDGE / 2 - used) * (scale - previous[0]) / (used - previous[1])
        previous, middle = (scale, used), torch.minimum((inside + outside) / 2, 2 * scale)
        is_sound = (guess > inside) & (guess < torch.minimum(outside, 3 * scale)) & (2 * attempt < _EDGE_SEARCHES)
        scale = torch.where(is_sound, guess, middle)
    if (lost := most == -torch.inf).any():
        scenarios = choose(lost, family.generate(family.anchor), scenarios)
    return best, scenarios
