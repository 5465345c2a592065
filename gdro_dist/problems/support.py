"""Where an adversary may put outcomes: within the problem's limits, the method's `support` and the model's own."""

import copy
from typing import Any

import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.support import Support
from gdro_dist.core.tensors import as_floats
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.feasible import Box, Polytope, Simplex

_ROUNDING = 1e-5  # of the cloud's size: a scenario this far past a limit lies on it


def check_support(name: str, support: Any) -> None:
    is_continuous = isinstance(support, Box | Polytope) and not as_floats(support.integer, "integer").any()
    if not (is_continuous or isinstance(support, Simplex)):
        raise InputError(f"{name} must be a gd.Box, gd.Simplex or gd.Polytope without whole numbers, got {support!r}.")
    if getattr(support, "A_eq", None) is not None:
        raise InputError(
            "A Polytope as a support takes no equalities. For shares of a total, use gd.Simplex. Otherwise leave out "
            "the outcome that the others fix, and compute it."
        )


def within(problem: DecisionProblem, support: Box | Simplex | Polytope | None) -> DecisionProblem:
    """The problem, with its outcomes confined to a method's `support` as well."""
    if support is None:
        return problem
    confined = copy.copy(problem)
    confined.outcome_set = support
    return confined


def support_of(problem: DecisionProblem, nominal: Tensor) -> Support:
    """The one support that adversaries, tracking and sampling obey, for scenarios like `nominal` [B, M, D]."""
    limits = Support(_limit(problem, "outcome_floor", nominal), _limit(problem, "outcome_ceiling", nominal))
    return _of_set(problem, nominal) & limits & problem.model_support.to(nominal)


def notice_strays(problem: DecisionProblem, nominal: Tensor) -> None:
    """Tell the user if the model's scenarios lie outside a limit that they gave."""
    given = {"support": _of_set(problem, nominal)}
    if "outcome_floor" in vars(problem):
        given["outcome_floor"] = Support(floor=_limit(problem, "outcome_floor", nominal))
    if "outcome_ceiling" in vars(problem):
        given["outcome_ceiling"] = Support(ceiling=_limit(problem, "outcome_ceiling", nominal))
    for name, support in given.items():
        if support.is_everything:
            continue
        excesses = [(support.clamp(nominal) - nominal).abs()]
        if support.rows is not None and support.limits is not None:
            excesses.append((nominal @ support.rows.mT - support.limits) / support.rows.norm(dim=2)[:, None])
        if support.groups is not None:
            excesses.append((nominal.sum(2) - problem.outcome_set.total).abs())
        if torch.stack([excess.max() for excess in excesses]).max() > _ROUNDING * nominal.abs().max():
            notice(f"Some of the model's own scenarios lie outside the {name}, so it was widened for those alone.")


def _of_set(problem: DecisionProblem, nominal: Tensor) -> Support:
    if problem.outcome_set is None:
        return Support()
    region = problem.outcome_set.region(torch.Size(problem.outcome_shape or nominal.shape[2:]))

    def placed(part: Any, is_given: Any) -> Tensor | None:
        if not is_given:
            return None
        return torch.atleast_2d(torch.from_numpy(part)).to(nominal).expand(len(nominal), -1, -1)

    return Support(
        floor=placed(region.lower, region.lower.max() > -torch.inf),
        ceiling=placed(region.upper, region.upper.min() < torch.inf),
        rows=placed(region.rows, len(region.rows)),
        limits=placed(region.limits, len(region.rows)),
        groups=placed(region.sums, len(region.sums)),
    )


def _limit(problem: DecisionProblem, name: str, nominal: Tensor) -> Tensor | None:
    if (given := getattr(problem, name)) is None:
        return None
    if isinstance(given, int | float):
        return torch.full_like(nominal[:, :1], given)
    try:
        limit = as_floats(given, name).to(nominal).expand(problem.outcome_shape or nominal.shape[2:])
    except RuntimeError:
        raise InputError(f"{name} must be one number, or one for each of {nominal.shape[2]} coordinates.") from None
    return limit.reshape(1, 1, -1).expand(len(nominal), -1, -1)
