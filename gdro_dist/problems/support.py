"""Where an adversary may put outcomes."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.tensors import PerContext, as_floats, tiny
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.feasible import Box, Polytope

_ROUNDING = 1e-6  # of the cloud's size: a scenario this far past a limit lies on it


@dataclass(frozen=True)
class Support(PerContext):
    """floor ≤ y ≤ ceiling, and rows @ y ≤ limits."""

    floor: Tensor | None  # [B, 1, D]
    ceiling: Tensor | None
    rows: Tensor | None = None  # [B, R, D]
    limits: Tensor | None = None  # [B, 1, R]

    def clamp(self, outcomes: Tensor) -> Tensor:
        return outcomes if self.floor is None and self.ceiling is None else outcomes.clamp(self.floor, self.ceiling)

    def hold(self, outcomes: Tensor, origins: Tensor) -> Tensor:
        """Outcomes [B, N, D] clamped, and then drawn back towards their origins until they meet the rows."""
        outcomes = self.clamp(outcomes)
        if self.rows is None or self.limits is None:
            return outcomes
        room, used = (self.limits - origins @ self.rows.mT).clamp(min=0), (outcomes - origins) @ self.rows.mT
        share = torch.where(used > room, room / used.clamp(min=tiny(used) ** 0.25), 1.0)
        return torch.lerp(origins, outcomes, share.amin(2, keepdim=True))

    def holding(self, cloud: Tensor) -> "Support":
        """Widened, point by point, to hold another nominal cloud."""
        floor = None if self.floor is None else torch.minimum(self.floor, cloud)
        return replace(self, floor=floor, ceiling=None if self.ceiling is None else torch.maximum(self.ceiling, cloud))


def check_support(name: str, support: Any) -> None:
    if not isinstance(support, Box | Polytope) or as_floats(support.integer, "integer").any():
        raise InputError(f"{name} must be a gd.Box or a gd.Polytope without whole numbers, got {support!r}.")
    if getattr(support, "A_eq", None) is not None:
        raise InputError("A support takes no equalities. Leave out the outcome that the others fix, and compute it.")


def within(problem: DecisionProblem, support: Box | Polytope) -> DecisionProblem:
    """The problem, with its outcomes confined to a method's `support` as well."""
    confined = copy.copy(problem)
    confined.outcome_set = support
    return confined


def support_of(problem: DecisionProblem, nominal: Tensor) -> Support:
    """The problem's limits, for scenarios [B, M, D]. They are widened as far as the nominal scenarios cross them."""
    floor, ceiling = _limit(problem, "outcome_floor", nominal, -1), _limit(problem, "outcome_ceiling", nominal, 1)
    if problem.outcome_set is None:
        return Support(floor, ceiling)
    region = problem.outcome_set.region(torch.Size(problem.outcome_shape or nominal.shape[2:]))
    parts = region.lower, region.upper, region.rows, region.limits
    lower, upper, rows, limits = (torch.from_numpy(part).to(nominal) for part in parts)
    lower, upper = -_widened(-lower, -nominal, "support"), _widened(upper, nominal, "support")
    ends = lower if floor is None else lower.maximum(floor), upper if ceiling is None else upper.minimum(ceiling)
    if not len(rows):
        return Support(*ends)
    return Support(*ends, rows.expand(len(nominal), -1, -1), _widened(limits, nominal @ rows.T, "support"))


def _crosses(limit: Tensor, values: Tensor) -> Tensor:
    return values.amax(1, keepdim=True) - limit > _ROUNDING * values.abs().amax(1, keepdim=True)


def _widened(limit: Tensor, values: Tensor, name: str) -> Tensor:
    if _crosses(limit, values).any():
        notice(f"Some of the model's own scenarios lie outside the {name}, so it was widened to hold them.")
    return torch.maximum(limit, values.amax(1, keepdim=True))


def _limit(problem: DecisionProblem, name: str, nominal: Tensor, side: int) -> Tensor | None:
    """`side` is −1 for a floor. One that a whole class assumes, and the user did not give, yields to the model."""
    if (given := getattr(problem, name)) is None:
        return None
    if isinstance(given, int | float):
        limit = torch.full_like(nominal[:1, :1], side * given)
    else:
        limit = side * as_floats(given, name).to(nominal)
        try:
            limit = limit.expand(problem.outcome_shape or nominal.shape[2:]).reshape(1, 1, -1)
        except RuntimeError:
            raise InputError(f"{name} must be one number, or one for each of {nominal.shape[2]} coordinates.") from None
    if name in vars(problem):
        return side * _widened(limit, side * nominal, name)
    outermost = (side * nominal).amax(1, keepdim=True)
    return side * torch.where(_crosses(limit, side * nominal), torch.inf, torch.maximum(limit, outermost))
