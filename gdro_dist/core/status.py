"""How a solve ended."""

import enum

import torch
from torch import Tensor


class Status(enum.StrEnum):
    """How a context's solve ended. `converged` means that a stopping test passed.

    >>> gd.Status.CONVERGED == "converged"
    True
    """

    CONVERGED = "converged"
    BUDGET_EXHAUSTED = "budget_exhausted"  # still improving when the steps ran out
    STALLED = "stalled"  # the search could get no further, and its stopping test did not pass
    UNCHECKED = "unchecked"  # no stopping test was run, as by a user's method or with prove=False
    INFEASIBLE = "infeasible"  # no decision meets the constraints, or the family never got inside the ball
    UNBOUNDED = "unbounded"  # the loss falls without limit as the decision grows, or the worst case is infinite
    NON_FINITE = "non_finite"  # the loss or the adversary gave NaN or infinity


_BY_RANK = list(Status)


def weakest(*statuses: Status) -> Status:
    """Of the statuses of several searches that one answer rests on, the one that claims least."""
    return max(statuses, key=rank)


def flagged(statuses: tuple[Status, ...], rows: Tensor, status: Status) -> tuple[Status, ...]:
    """With the contexts `rows` [B] claiming no more than `status`."""
    return tuple(weakest(state, status) if flag else state for state, flag in zip(statuses, rows.tolist()))


def rank(status: Status) -> int:
    """A status as a number, which rises as it claims less."""
    return _BY_RANK.index(status)


def ranks(statuses: tuple[Status, ...]) -> Tensor:
    return torch.tensor([rank(status) for status in statuses])


def of_ranks(numbers: Tensor) -> tuple[Status, ...]:
    return tuple(_BY_RANK[number] for number in numbers.tolist())


def verdict(
    passed: Tensor,
    is_spent: Tensor | bool = False,
    is_finite: Tensor | bool = True,
    is_unbounded: Tensor | bool = False,
) -> Tensor:
    """The status [B] of a search, as `rank` numbers it, from its stopping test and why else it ended."""
    status = torch.where(passed, rank(Status.CONVERGED), rank(Status.STALLED))
    status = status.masked_fill(~passed & is_spent, rank(Status.BUDGET_EXHAUSTED))
    status = status.masked_fill(torch.zeros_like(passed) | is_unbounded, rank(Status.UNBOUNDED))
    return status.masked_fill(~(torch.ones_like(passed) & is_finite), rank(Status.NON_FINITE))


REMEDIES = {
    Status.BUDGET_EXHAUSTED: "Raise the method's budget, or the problem's steps or time_limit.",
    Status.STALLED: "Declare the feasible set, bound the decision, or give the scenarios in float64.",
    Status.INFEASIBLE: "Loosen the constraints or lower the radius; or choose a family that starts at the model.",
    Status.UNBOUNDED: "Bound the decision, or give the method a support.",
    Status.NON_FINITE: "Keep the loss defined, with bounds on the decision or an outcome_floor.",
}
