"""Where an adversary may put outcomes."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gdro_dist.errors import InputError
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.tensors import PerContext, as_floats


@dataclass(frozen=True)
class Support(PerContext):
    floor: Tensor | None  # [B, 1, D]
    ceiling: Tensor | None

    def clamp(self, outcomes: Tensor) -> Tensor:
        return outcomes if self.floor is None and self.ceiling is None else outcomes.clamp(self.floor, self.ceiling)

    def holding(self, cloud: Tensor) -> "Support":
        """Widened, point by point, to hold another nominal cloud."""
        floor = None if self.floor is None else torch.minimum(self.floor, cloud)
        return Support(floor, None if self.ceiling is None else torch.maximum(self.ceiling, cloud))


def support_of(problem: DecisionProblem, nominal: Tensor) -> Support:
    """The problem's limits, for scenarios [B, M, D]. A limit that the nominal model itself crosses does not bind."""
    floor = ceiling = None
    if problem.outcome_floor is not None:
        floor = _per_coordinate(problem, "outcome_floor", nominal)
        floor = torch.where(nominal.amin(1, keepdim=True) >= floor, floor, -torch.inf)
    if problem.outcome_ceiling is not None:
        ceiling = _per_coordinate(problem, "outcome_ceiling", nominal)
        ceiling = torch.where(nominal.amax(1, keepdim=True) <= ceiling, ceiling, torch.inf)
    return Support(floor, ceiling)


def _per_coordinate(problem: DecisionProblem, name: str, like: Tensor) -> Tensor:
    limit: Any = getattr(problem, name)
    if isinstance(limit, int | float):
        return torch.full_like(like[:1, :1], limit)
    values = as_floats(limit, name).to(like)
    try:
        return values.expand(problem.outcome_shape or like.shape[2:]).reshape(1, 1, -1)
    except RuntimeError:
        raise InputError(f"{name} must be one number, or one for each of {like.shape[2]} coordinates.") from None
