"""What is known of a problem before it is solved. Its solvers are chosen by this."""

from dataclasses import dataclass

from torch import Tensor

from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import ExactResponse, OwnSearch, declared_region, is_convex, offers
from gdro_dist.problems.region import Region

MAX_DENSE = 400  # entries of a decision; past it the level method's dense algebra is too slow


@dataclass(frozen=True)
class Structure:
    is_convex: bool  # as declared, in the decision
    has_exact_response: bool
    has_own_search: bool
    region: Region | None  # None for a set that is known by its projection alone
    size: int

    @classmethod
    def of(cls, problem: DecisionProblem, decisions: Tensor) -> "Structure":
        return cls(
            is_convex=is_convex(problem),
            has_exact_response=offers(problem, ExactResponse),
            has_own_search=offers(problem, OwnSearch),
            region=declared_region(problem, decisions[0]),
            size=decisions[0].numel(),
        )

    @property
    def is_long(self) -> bool:
        return self.size > MAX_DENSE

    @property
    def has_integers(self) -> bool:
        return self.region is not None and bool(self.region.steps.any())

    @property
    def has_convex_set(self) -> bool:
        return self.region is not None and not self.has_integers

    @property
    def projects_cheaply(self) -> bool:
        """Whether descent can afford a projection at every step, or has no choice."""
        return self.is_long if self.region is None else self.region.has_formula

    @property
    def can_settle(self) -> bool:
        """Whether batched steps can find the decision, and a batched test can confirm it."""
        return self.has_convex_set and (self.has_exact_response or not self.is_long)
