"""How a solve ended."""

import enum


class Status(enum.StrEnum):
    """How a context's solve ended. `converged` means that a stopping test passed.

    >>> gd.Status.CONVERGED == "converged"
    True
    """

    CONVERGED = "converged"
    BUDGET_EXHAUSTED = "budget_exhausted"  # still improving when the steps ran out
    STALLED = "stalled"  # the search could get no further, and its stopping test did not pass
    UNCHECKED = "unchecked"  # a user's method that reported no stopping test
    INFEASIBLE = "infeasible"  # no decision meets the constraints, or the family never got inside the ball
    UNBOUNDED = "unbounded"  # the loss falls without limit as the decision grows, or the worst case is infinite
    NON_FINITE = "non_finite"  # the loss or the adversary gave NaN or infinity


def weakest(*statuses: Status) -> Status:
    """Of the statuses of several searches that one answer rests on, the one that claims least."""
    return max(statuses, key=list(Status).index)
