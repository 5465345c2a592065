"""The methods that release 0.2.0 had on every DecisionProblem. Four need the solver, so they are added from here."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import support_of
from gdro_dist.solver.checks import check_decision_slopes, check_outcome_slopes
from gdro_dist.solver.minimise import best_responses


def _best_response(problem: DecisionProblem, outcomes: Tensor, weights: Any = None, start: Any = None) -> Tensor:
    with torch.no_grad():
        return best_responses(problem, outcomes, weights, start)[0].decision


PROBLEM_METHODS: dict[str, Callable[..., Any]] = {
    "as_given": lambda problem, decision: decision,
    "best_response": _best_response,
    "check_decision_slopes": check_decision_slopes,
    "check_outcome_slopes": check_outcome_slopes,
    "largest_margin": lambda problem, error_to_spread: 1.5 * max(error_to_spread, 1.0),
    "lipschitz": lambda problem, outcomes, scale=None: None,
    "replies": best_responses,
    "reply": lambda problem, outcomes, weights, start: best_responses(problem, outcomes, weights, start)[0],
    "support": support_of,
    "wasserstein": lambda problem, outcomes, radius, decision=None, scale=None: None,
}

for _name, _method in PROBLEM_METHODS.items():
    # A default is no offer of a closed form, so `protocols.offers` passes over these.
    setattr(DecisionProblem, _name, functools.partialmethod(_method))
