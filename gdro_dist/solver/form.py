"""What is known of a problem before it is solved. The solvers are chosen by this alone."""

from dataclasses import dataclass

from torch import Tensor

from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import ExactResponse, KnownStepSizes, declared_region, is_convex, offers
from gdro_dist.problems.region import Region

MAX_DENSE = 400  # entries of a decision; past it the level method's dense algebra is too slow


@dataclass(frozen=True)
class Form:
    convex: bool
    has_exact_response: bool
    has_step_sizes: bool
    region: Region | None  # None for a set that is known by its projection alone
    size: int

    @classmethod
    def of(cls, problem: DecisionProblem, decisions: Tensor) -> "Form":
        closed_forms = offers(problem, ExactResponse), offers(problem, KnownStepSizes)
        return cls(is_convex(problem), *closed_forms, declared_region(problem, decisions[0]), decisions[0].numel())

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
        return self.has_convex_set and not self.is_local and (self.has_exact_response or not self.is_long)

    @property
    def is_local(self) -> bool:
        """Whether the problem asks for a local search in its own units, in place of a proof."""
        return self.has_step_sizes and not self.convex
