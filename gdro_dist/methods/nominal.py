"""Trust the model."""

from dataclasses import dataclass
from typing import Any, ClassVar

from gdro_dist.methods.base import Batch, Method, nominal_solution
from gdro_dist.methods.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Nominal(Method):
    """The decision with the least mean loss over the nominal scenarios."""

    has_adversary: ClassVar[bool] = False

    def _solve(self, batch: Batch, memory: dict[str, Any]) -> Solution:
        return nominal_solution(batch)
