"""Bounds on the robust value, around a solution."""

import torch
from torch import Tensor

from gdro_dist.problems.descent import value_and_gradient
from gdro_dist.solver.batch import Batch
from gdro_dist.tensors import flat, tiny


def upper_bounds(batch: Batch, decision: Tensor, transport: Tensor, exact: Tensor | None = None) -> dict[str, Tensor]:
    """The Certificate's upper bounds, for adversaries that all lie within W₂² ≤ transport [B].

    `exact` is the worst loss of `decision` over that whole ball, if the caller has it already.
    """
    problem, draws, bounds = batch.problem, batch.draws, {}
    constant = problem.lipschitz(draws.scenarios, draws.scale)
    if constant is not None:
        nominal = problem.expected_loss(decision, draws.scenarios, draws.weights)
        bounds["lipschitz_bound"] = bounds["upper_bound"] = nominal + constant * transport.sqrt()
    if exact is None and draws.weights is None:
        answer = problem.wasserstein(draws.scenarios, transport, decision, draws.scale)
        exact = None if answer is None else answer.value
    if exact is not None:
        bounds["upper_bound"] = torch.minimum(exact, bounds.get("upper_bound", exact))
    return {name: bound + 8 * torch.finfo(bound.dtype).eps * bound.abs() for name, bound in bounds.items()}


def lower_bound(batch: Batch, decision: Tensor, worst: Tensor, runner_up: Tensor | None = None) -> Tensor:
    """min_w of the loss [B] against a mixture of real adversaries in the ball, which no robust decision can beat."""
    problem = batch.problem
    if not problem.convex:
        return torch.full((len(decision),), torch.nan)
    value = problem.replies(worst, start=decision)[0].lower
    if runner_up is None:
        return value
    first, second = (
        flat(value_and_gradient(lambda w, y=cloud: problem.expected_loss(w, y), decision)[1])  # type: ignore[misc]
        for cloud in (worst, runner_up)
    )
    opposed = ((first * second).sum(1) < 0).cpu()
    if not opposed.any():
        return value
    # The mixture whose subgradient at `decision` is shortest.
    difference = second - first
    share = ((second * difference).sum(1) / difference.square().sum(1).clamp(min=tiny(first))).clamp(0, 1)
    weights = torch.stack([share, 1 - share], 1).repeat_interleave(worst.shape[1], 1) / worst.shape[1]
    mixed = problem.replies(torch.cat([worst, runner_up], 1), weights, decision)[0].lower
    return torch.where(opposed, torch.fmax(value, mixed), value)
