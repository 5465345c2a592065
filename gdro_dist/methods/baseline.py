"""A rule of thumb that comes with the problem, as a row to compare with."""

from dataclasses import dataclass
from typing import ClassVar

from gdro_dist.core.errors import InputError
from gdro_dist.methods.base import Method
from gdro_dist.problems.protocols import RulesOfThumb, offers
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Baseline(Method):
    rule: str
    kind: ClassVar[str] = "baseline"
    complexity: ClassVar[int] = 0
    has_adversary: ClassVar[bool] = False

    def solve(self, batch: Batch) -> Solution:
        if not offers(batch.problem, RulesOfThumb):
            raise InputError(f"{type(batch.problem).__name__} has no baseline '{self.rule}'.")
        found = batch.problem.baseline(self.rule, batch.draws.scenarios)
        return batch.solution(found.decision, status=found.status)
