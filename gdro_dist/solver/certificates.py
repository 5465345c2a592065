"""Bounds on the robust value, around a solution."""

import torch
from torch import Tensor

from gdro_dist.problems.descent import value_and_gradient
from gdro_dist.solver.batch import Batch
from gdro_dist.tensors import flat, tiny


def value_bounds(
    batch: Batch,
    decision: Tensor,
    worst: Tensor,
    runner_up: Tensor | None,
    transport: Tensor,
    exact: Tensor | None = None,
) -> dict[str, Tensor]:
    """The Certificate's bounds, for adversaries that all lie within W₂² ≤ transport [B].

    `exact` is the worst loss of `decision` over that whole ball, if the caller has it already.
    """
    problem, nominal = batch.problem, batch.draws.scenarios
    bounds = {}
    constant = problem.lipschitz(nominal)
    if constant is not None:
        bounds["lipschitz_bound"] = problem.expected_loss(decision, nominal) + constant * transport.sqrt()
        bounds["upper_bound"] = bounds["lipschitz_bound"]
    if exact is None and (answer := problem.wasserstein(nominal, transport, decision)):
        exact = answer.value
    if exact is not None:
        bounds["upper_bound"] = torch.minimum(exact, bounds.get("upper_bound", exact))
    if problem.convex:
        bounds["lower_bound"] = _best_reply(batch, decision, worst, runner_up)
    return bounds


def _best_reply(batch: Batch, decision: Tensor, worst: Tensor, runner_up: Tensor | None) -> Tensor:
    """min_w of the loss against a mixture of feasible adversaries, which no robust decision can beat."""
    problem = batch.problem
    value = problem.expected_loss(problem.best_response(worst, start=decision), worst)
    if runner_up is None:
        return value
    first, second = (
        flat(value_and_gradient(lambda w, y=cloud: problem.expected_loss(w, y), decision)[1])  # type: ignore[misc]
        for cloud in (worst, runner_up)
    )
    opposed = (first * second).sum(1) < 0
    if not opposed.any():
        return value
    # The mixture whose subgradient at `decision` is shortest.
    difference = second - first
    share = ((second * difference).sum(1) / difference.square().sum(1).clamp(min=tiny(first))).clamp(0, 1)
    weights = torch.stack([share, 1 - share], 1).repeat_interleave(worst.shape[1], 1) / worst.shape[1]
    both = torch.cat([worst, runner_up], 1)
    mixed = problem.expected_loss(problem.best_response(both, weights, start=decision), both, weights)
    return torch.where(opposed, torch.maximum(value, mixed), value)
