"""A table of a few scenarios as many copies of each, so that a head can send part of a scenario's probability far."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gdro_dist.adversaries.base import probabilities
from gdro_dist.core.tensors import tiny
from gdro_dist.problems.support import support_of
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution

FEWEST_WHOLE = 32  # scenarios. With as many, moving each one whole does nearly all the harm
_SPLIT = 512


def solved_in_copies(solve: Callable[[Batch], Solution], batch: Batch, shaped: Batch) -> Solution:
    """The figures are those of the split law. The scenarios are whole ones again, which do most of its harm.

    shaped: the batch with the ball's units and support.
    """
    draws = batch.draws
    copies = -(-_SPLIT // draws.scenarios.shape[1])
    weights = None if draws.weights is None else draws.weights.repeat_interleave(copies, 1) / copies
    split = replace(draws, scenarios=draws.scenarios.repeat_interleave(copies, 1), weights=weights)
    solution = solve(replace(batch, draws=split))
    scenarios = _whole(shaped, solution, copies)
    certificate = replace(solution.certificate, divergence_lower=0 * solution.certificate.divergence_lower)
    whole = {"scenarios": scenarios, "weights": probabilities(draws.scenarios, draws.weights)}
    return replace(solution, nominal_scenarios=draws.scenarios, certificate=certificate, **whole)  # type: ignore[arg-type]


def _whole(batch: Batch, solution: Solution, copies: int) -> Tensor:
    """[B, M, D]: the most harmful set of one copy of each scenario, once each set moves as far as the law does."""
    draws, origins = batch.draws, solution.nominal_scenarios
    weights = probabilities(draws.scenarios, draws.weights)[:, None]  # [B, 1, M]
    moves = (solution.scenarios - origins).unflatten(1, (-1, copies))  # [B, M, copies, D]
    costs = weights @ draws.measured(moves).square().sum(3)
    lengths = (solution.divergence[:, None, None] / costs.clamp(min=tiny(costs) ** 0.5)).sqrt()
    tried = support_of(batch.problem, origins).hold(origins + (lengths[..., None] * moves).flatten(1, 2), origins)
    harms = weights @ batch.problem.loss(solution.decision, tried).unflatten(1, (-1, copies))
    worst = harms.nan_to_num(-torch.inf).argmax(2)[..., None, None]
    return tried.view_as(moves).gather(2, worst.expand_as(moves[:, :, :1]))[:, :, 0]
