"""What every method returns."""

import enum
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.tensors import join_rows, take_rows


class Status(enum.StrEnum):
    CONVERGED = "converged"
    BUDGET_EXHAUSTED = "budget_exhausted"  # inside the ball, but still improving when the steps ran out
    INFEASIBLE = "infeasible"  # the family never got inside the ball; `divergence` is the least it reached
    NON_FINITE = "non_finite"  # the loss or the adversary gave NaN or infinity


@dataclass(frozen=True)
class Certificate:
    """Checks on a solution, each [B], and NaN where the method or problem has none."""

    divergence_lower: Tensor  # bounds on the true divergence of `scenarios`
    divergence_upper: Tensor
    fresh_divergence: Tensor  # the same adversary on draws that it was not fitted to
    fresh_loss: Tensor
    lipschitz_bound: Tensor  # nominal_loss + L √(radius + ε log M)
    lower_bound: Tensor  # no decision does better against the adversaries found
    upper_bound: Tensor  # no adversary in the ball does worse against `decision`

    @property
    def gap(self) -> Tensor:
        return self.upper_bound - self.lower_bound


@dataclass(frozen=True)
class Solution:
    """One row per context. Losses are expectations at `decision`."""

    decision: Tensor  # [B, ...]
    nominal_scenarios: Tensor  # [B, M, D]
    scenarios: Tensor  # [B, M, D], the worst case found
    weights: Tensor  # [B, M], of `scenarios`; uniform except under KL
    worst_case_loss: Tensor  # [B]
    nominal_loss: Tensor  # [B]
    divergence: Tensor  # [B], in the units of the method's radius
    status: tuple[Status, ...]
    steps: Tensor  # [B], the ascent steps used
    certificate: Certificate


def reorder(solution: Solution, order: Tensor) -> Solution:
    return replace(
        take_rows(solution, order),
        status=tuple(solution.status[row] for row in order.tolist()),
        certificate=take_rows(solution.certificate, order),
    )


def merge(mask: Tensor, where_true: Solution, where_false: Solution) -> Solution:
    """The solutions of batch.take(mask) and batch.take(~mask), back in the batch's order."""
    return reorder(join_rows([where_true, where_false]), torch.cat([mask.nonzero(), (~mask).nonzero()])[:, 0].argsort())
