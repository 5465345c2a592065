"""What a problem may offer beyond its loss and its feasible set. The solver works without any of these."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
from torch import Tensor

from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.region import Region
from gdro_dist.problems.response import BestResponse

if TYPE_CHECKING:
    from typing_extensions import TypeIs

Offer = TypeVar("Offer")


class DeclaredSet(Protocol):
    def region(self, start: Tensor) -> Region | None:
        """The feasible set of one decision shaped like `start`, as constraints. Proofs rest on these."""


class ExactResponse(Protocol):
    def exact_response(self, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        """argmin_w Σ_i weights_i f(w, y_i) in closed form, at about the cost of one gradient."""

    def least_loss(self, best: Tensor, outcomes: Tensor, weights: Tensor | None) -> Tensor:
        """The loss [B] at that response, less what rounding could have added to it."""


@dataclass(frozen=True)
class WassersteinAnswer:
    decision: Tensor  # [B, ...]
    scenarios: Tensor  # [B, M, D], inside the ball
    value: Tensor  # [B], the dual value: no law in the ball does worse at `decision`


class WassersteinDual(Protocol):
    def wasserstein(
        self,
        outcomes: Tensor,
        radius: Tensor,
        decision: Tensor | None = None,
        scale: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> WassersteinAnswer | None:
        """The exact answer over the ball W₂² ≤ radius [B], at `decision` if one is given."""


class Lipschitz(Protocol):
    def lipschitz(self, outcomes: Tensor, scale: Tensor | None = None) -> Tensor | None:
        """L [B] with |f(w, y) − f(w, y′)| ≤ L ‖(y − y′) / scale‖ for every w."""


class KnownStepSizes(Protocol):
    """The problem knows its decision's units, so descent need not discover them."""

    def decision_scale(self, outcomes: Tensor) -> Tensor:
        """How far a coordinate may have to move from a start."""

    def pool(self, squares: Tensor) -> Tensor:
        """Average over the coordinates that `project` couples, which must share one step size."""


class OwnSearch(Protocol):
    """The problem is solved locally, by a search of its own. Nothing is proved of it."""

    def local_minimum(self, law: Any, start: Tensor, is_warm: bool) -> BestResponse:
        """Against a `FixedPoints` law. A warm start was the answer against a law much like it."""

    def game_start(self, nominal: Tensor) -> Tensor:
        """The decisions that an adversary meets first, in the basins of `nominal` [B, ...]."""

    def negligible_share(self) -> float:
        """Of the loss: a change that is never progress, however little the adversary has gained."""


class SafetyMargin(Protocol):
    def with_margin(self, outcomes: Tensor, margin: Tensor, nominal: BestResponse, spread: Tensor) -> BestResponse:
        """The practitioner's safety margin [B] on the `nominal` decision, for outcomes of this `spread` [B, D]."""


class BoundedMargin(Protocol):
    def largest_margin(self, error_to_spread: float) -> float:
        """Where a search over margins should end, given the model's error over its own spread."""


class RulesOfThumb(Protocol):
    def baseline(self, name: str, outcomes: Tensor) -> BestResponse:
        """The decisions of a rule that practitioners of this problem use."""


class ShapedDecision(Protocol):
    def as_given(self, decision: Tensor) -> Tensor:
        """Decisions [B, ...] in the shape that a user expects."""


class NamedCoordinates(Protocol):
    def aligned(self, columns: list[Any] | None) -> tuple[Any, list[Any] | None]:
        """This problem with its settings in the order of an outcome's `columns`, and the names that then hold."""


@dataclass(frozen=True)
class Step:
    """One decision of a problem that plays out."""

    problem: DecisionProblem  # as it stands by now
    rows: slice | Sequence[int]  # of the chunk
    number: int = 0
    contexts: Tensor | None = None  # if they have changed, and the model must predict again


class Sequential(Protocol):
    def play_out(self, contexts: Tensor, outcomes: Tensor | None, decide: Callable[[Step], Any]) -> Any:
        """The Solution of a problem that `plays_out`, from the Solutions that `decide` gives for its steps."""


# A closed form describes one loss and one set. A subclass that replaces either loses it, unless it restates it.
_DEPENDS_ON: dict[Any, tuple[str, ...]] = {
    DeclaredSet: ("project",),
    ExactResponse: ("loss", "project"),
    WassersteinDual: ("loss", "project"),
    Lipschitz: ("loss", "project"),
    KnownStepSizes: ("loss", "project"),
    OwnSearch: ("loss", "project"),
}


@functools.lru_cache(maxsize=4096)
def _depth(kind: type, name: str) -> float:
    """How far up its bases a class finds this name."""
    return next((depth for depth, base in enumerate(kind.__mro__) if name in vars(base)), np.inf)


def _still_holds(problem: DecisionProblem, names: Sequence[str], premises: Sequence[str]) -> bool:
    def depth(name: str) -> float:
        return -1 if name in vars(problem) else _depth(type(problem), name)

    furthest = max(map(depth, names))
    return furthest < np.inf and all(furthest <= depth(name) for name in premises)


def offers(problem: Any, protocol: Callable[..., Offer]) -> "TypeIs[Offer]":
    names = [name for name in vars(protocol) if not name.startswith("_")]
    holds = _still_holds(problem, names, _DEPENDS_ON.get(protocol, ()))
    return holds and all(callable(getattr(problem, name)) for name in names)


def solves_itself(problem: DecisionProblem) -> bool:
    """Whether it brings its own way to the nominal optimum, which is then quick enough to be the start of any solve."""
    return offers(problem, ExactResponse) or offers(problem, OwnSearch)


def is_convex(problem: DecisionProblem) -> bool:
    """Whether its present loss was declared convex in the decision."""
    return bool(problem.convex) and _still_holds(problem, ["convex"], ["loss"])


def ignores_contexts(problem: DecisionProblem) -> bool:
    return _still_holds(problem, ["ignores_contexts"], ["loss"]) and problem.ignores_contexts  # type: ignore[attr-defined]


def declared_region(problem: DecisionProblem, start: Tensor) -> Region | None:
    """The feasible set of one decision like `start`; None if only a projection tells of it."""
    if offers(problem, DeclaredSet):
        return problem.region(start)
    if type(problem).project is DecisionProblem.project and "project" not in vars(problem):
        return Region.box(np.full(start.numel(), -np.inf), np.full(start.numel(), np.inf))
    return None


def as_given(problem: DecisionProblem, decision: Tensor) -> Tensor:
    return problem.as_given(decision) if offers(problem, ShapedDecision) else decision
