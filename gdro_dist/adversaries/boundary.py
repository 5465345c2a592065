"""Getting an adversary into the ball, and onto its edge."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.gradients import adam_direction, value_and_gradient
from gdro_dist.tensors import choose, tiny

_FIT_STEPS = 600


def step_for_distance(adversary: BoundFamily, theta: Tensor, direction: Tensor, distance: Tensor) -> Tensor:
    """The t [B] for which θ + t · direction moves the scenarios by about `distance` [B] (root mean square)."""
    origin = adversary.generate(theta)
    step = torch.full_like(theta[:, 0], 1e-3)
    settled = torch.zeros_like(step, dtype=torch.bool)
    for _ in range(8):
        moved = adversary.draws.distance(adversary.generate(theta + step[:, None] * direction), origin).sqrt()
        factor = (distance / moved).nan_to_num(nan=0.03).clamp(0.01, 100).to(step)
        step = torch.where(settled, step, step * factor)
        settled |= (factor > 0.2) & (factor < 5)
        if settled.all():
            break
    return torch.where(settled, step, 1e-3)


def fit_to_nominal(adversary: BoundFamily, constraint: Constraint) -> tuple[BoundFamily, Tensor]:
    """The adversary anchored as close to the nominal cloud as descent gets it, and its measure there [B]."""

    def measure(theta: Tensor) -> Tensor:
        return constraint.measure(adversary, theta, adversary.generate(theta))

    theta = best = adversary.anchor
    outputs = adversary.generate(theta)
    lowest = constraint.measure(adversary, theta, outputs)
    needed = ~(lowest <= 1e-2 * constraint.limit) & (outputs != adversary.draws.scenarios).flatten(1).any(1)
    if not needed.any():
        return adversary, lowest
    mean, power, rate = torch.zeros_like(theta), torch.zeros_like(theta), None
    for step in range(_FIT_STEPS):
        if step % 10 == 0:
            constraint.refresh(adversary.generate(theta))
        value, gradient = value_and_gradient(measure, theta)
        best, lowest = choose(needed & (value < lowest), theta, best), torch.fmin(value, lowest)
        direction = -adam_direction(gradient, gradient.square(), mean, power, step + 1, (0.9, 0.95))
        if rate is None:
            rate = step_for_distance(adversary, theta, direction, 0.03 * value.sqrt())[:, None]
        theta = theta + rate * (1 + math.cos(math.pi * step / _FIT_STEPS)) / 2 * direction
    constraint.refresh(adversary.generate(best))
    return replace(adversary, anchor=best), measure(best)


def onto_edge(
    adversary: BoundFamily, constraint: Constraint, theta: Tensor, rough: bool = False
) -> tuple[Tensor, Tensor]:
    """Parameters on the ray from the anchor through θ that are inside the ball, and their scenarios.

    A safeguarded secant search for the edge. Only points that measured inside are ever returned; the anchor is the
    last resort. A `rough` search is quicker, and certifies nothing.
    """
    measure, slack = (constraint.estimate, 0.02) if rough else (constraint.measure, 0.002)
    offset = theta - adversary.anchor
    inside, outside = torch.zeros_like(theta[:, 0]), torch.full_like(theta[:, 0], 1e3)
    scale, settled = torch.ones_like(inside), torch.zeros_like(inside, dtype=torch.bool)
    best, scenarios = adversary.anchor, adversary.draws.scenarios
    previous = inside, inside
    for attempt in range(14):
        trial = adversary.anchor + scale[:, None] * offset
        outputs = adversary.generate(trial)
        used = (measure(adversary, trial, outputs) / constraint.limit).clamp(min=0).sqrt().to(scale)
        fits = (used <= 1) & ~settled
        best, scenarios = choose(fits, trial, best), choose(fits, outputs, scenarios)
        inside, outside = torch.where(fits, scale, inside), torch.where(fits, outside, scale)
        settled |= ~offset.any(1) | fits & ((used > 1 - slack) | (attempt >= 5))
        if settled.all():
            break
        slope = (used - previous[1]) / (scale - previous[0])
        guess = scale + (1 - 0.35 * slack - used) / slope.clamp(min=tiny(slope))
        previous = scale, used
        middle = torch.minimum((inside + outside) / 2, 2 * scale)
        scale = torch.where((guess > inside) & (guess < outside) & (attempt < 6), guess, middle)
    if (inside == 0).any():
        scenarios = choose(inside == 0, adversary.generate(adversary.anchor), scenarios)
    return best, scenarios
