"""Bounds on the robust value, around a solution."""

import torch
from torch import Tensor

from gdro_dist.problems.protocols import ExactResponse, Lipschitz, offers
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.minimise import best_responses
from gdro_dist.solver.wasserstein import closed_form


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


def lower_bound(batch: Batch, worst: Tensor) -> Tensor:
    """The least loss [B] against a cloud in the ball, which no robust decision can beat, if that has a closed form."""
    if not offers(batch.problem, ExactResponse):
        return torch.full((len(worst),), torch.nan)
    return best_responses(batch.problem, worst, batch.draws.weights)[0].lower
