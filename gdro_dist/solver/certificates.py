"""Bounds on the robust value, around a solution."""

import torch
from torch import Tensor

from gdro_dist.adversaries.base import probabilities
from gdro_dist.gradients import value_and_gradient
from gdro_dist.problems.protocols import ExactResponse, Lipschitz, offers
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.minimise import best_responses
from gdro_dist.solver.wasserstein import closed_form
from gdro_dist.tensors import flat, tiny


def upper_bounds(batch: Batch, decision: Tensor, transport: Tensor, exact: Tensor | None = None) -> dict[str, Tensor]:
    """The Certificate's upper bounds, for adversaries that all lie within W₂² ≤ transport [B].

    `exact` is the worst loss of `decision` over that whole ball, if the caller has it already.
    """
    problem, draws, bounds = batch.problem, batch.draws, {}
    constant = problem.lipschitz(draws.scenarios, draws.scale) if offers(problem, Lipschitz) else None
    if constant is not None:
        if draws.roots is not None:
            constant = constant * torch.linalg.matrix_norm(draws.roots[:, 0].cpu(), 2).to(constant)
        nominal = batch.problem.expected_loss(decision, draws.scenarios, draws.weights)
        bounds["lipschitz_bound"] = bounds["upper_bound"] = nominal + constant * transport.sqrt()
    if exact is None and (answer := closed_form(batch, transport, decision)) is not None:
        exact = answer.value
    if exact is not None:
        bounds["upper_bound"] = torch.minimum(exact, bounds.get("upper_bound", exact))
    return {name: bound + 8 * torch.finfo(bound.dtype).eps * bound.abs() for name, bound in bounds.items()}


def lower_bound(batch: Batch, decision: Tensor, worst: Tensor, runner_up: Tensor | None = None) -> Tensor:
    """min_w of the loss [B] against a mixture of real adversaries in the ball, which no robust decision can beat.

    This is for a problem with an exact best response. For another, the search gives a bound on its way.
    """
    problem, own = batch.problem, batch.draws.weights
    if not offers(batch.problem, ExactResponse):
        return torch.full((len(decision),), torch.nan)
    value = best_responses(problem, worst, own)[0].lower
    if runner_up is None:
        return value
    first, second = (
        flat(value_and_gradient(lambda w, y=cloud: problem.expected_loss(w, y, own), decision)[1])  # type: ignore[misc]
        for cloud in (worst, runner_up)
    )
    opposed = ((first * second).sum(1) < 0).cpu()
    if not opposed.any():
        return value
    # The mixture whose subgradient at `decision` is shortest.
    difference, each = second - first, probabilities(worst, own)
    share = ((second * difference).sum(1) / difference.square().sum(1).clamp(min=tiny(first))).clamp(0, 1)[:, None]
    mixed = best_responses(problem, torch.cat([worst, runner_up], 1), torch.cat([share * each, (1 - share) * each], 1))
    return torch.where(opposed, torch.fmax(value, mixed[0].lower), value)
