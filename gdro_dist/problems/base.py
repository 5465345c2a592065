"""What a method may ask of a decision problem."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from gdro_dist.errors import InputError
from gdro_dist.problems.descent import minimize
from gdro_dist.tensors import flat, per_row, tiny

if TYPE_CHECKING:
    from gdro_dist.problems.pictures import Examples, Pictures


@dataclass(frozen=True)
class WassersteinAnswer:
    decision: Tensor  # [B, ...]
    scenarios: Tensor  # [B, M, D], inside the ball
    value: Tensor  # [B], the dual value: no law in the ball does worse at `decision`


@dataclass(frozen=True)
class Metric:
    """How one of a problem's metrics is summed over contexts.

    total: "mean", "sum", "min" or "max".
    headline: show it beside the cost, and give it an interval across a sweep's seeds.
    """

    total: str = "mean"
    headline: bool = False

    def __post_init__(self) -> None:
        if self.total not in ("mean", "sum", "min", "max"):
            raise InputError(f"A Metric's total must be mean, sum, min or max, got {self.total!r}.")

    def of(self, values: np.ndarray) -> float:
        found = float(getattr(values, self.total)())
        return int(found) if self.total == "sum" and found.is_integer() else found


class DecisionProblem(ABC):
    """A batch of problems min_w E f(w, Y). Decisions are [B, ...] and outcomes [B, M, D].

    A subclass writes `loss`, and as it needs: `project` and `starts`; `evaluate` and `metrics` for metrics
    of its own; `pictures` for the report. `self.contexts` holds the batch's contexts.
    """

    metrics: ClassVar[Mapping[str, Metric]] = {}  # those of `evaluate` that are not listed are averaged
    hidden_columns: ClassVar[tuple[str, ...]] = ()  # of the summary, which the report's tables leave out
    convex = False
    cheap_response = False  # `best_response` costs about as much as one gradient
    outcome_floor: float | None = None
    descent_steps = 300
    decision_steps = 2  # steps of the decision in each round of the primal-dual loop
    contexts: Tensor | None = None

    @abstractmethod
    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        """f(w_b, y_bi), as [B, M]."""

    def project(self, decision: Tensor) -> Tensor:
        """The nearest feasible decisions."""
        return decision

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        """Decisions to search from: one for a convex problem, one per basin for another. The default is D zeros."""
        return [self.project(torch.zeros_like(outcomes[:, 0]))]

    def decision_scale(self, outcomes: Tensor, radius: Tensor | None = None) -> Tensor:
        """How far a coordinate may have to move: from a start, or in answer to an adversary of `radius`."""
        return outcomes.abs().amax()

    def check_size(self, size: int) -> None:  # noqa: B027
        """Raise InputError if this problem cannot take outcomes of `size` numbers."""

    def check(self, outcomes: Tensor) -> None:
        """Raise InputError if this problem cannot take these outcomes."""
        self.check_size(outcomes.shape[-1])

    def bind(self, contexts: Tensor | None) -> Self:
        """This problem for the contexts [B, ...]."""
        bound = copy.copy(self)
        bound.contexts = contexts
        return bound

    def take(self, index: Any) -> Self:
        return self if self.contexts is None else self.bind(self.contexts[index])

    def pool(self, squares: Tensor) -> Tensor:
        """Average over the coordinates that `project` couples.

        Those must share one step size, or projected descent settles in the wrong place.
        """
        return per_row(flat(squares).mean(1), squares).expand_as(squares)

    def expected_loss(self, decision: Tensor, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        losses = self.loss(decision, outcomes)
        return losses.mean(1) if weights is None else (losses * weights).sum(1)

    def best_response(self, outcomes: Tensor, weights: Tensor | None = None, start: Tensor | None = None) -> Tensor:
        """argmin_w Σ_i weights_i f(w, y_i), for weights [B, M] that sum to 1 (uniform unless given)."""
        if start is None:
            return self.local_responses(outcomes, weights)[:, 0]
        return minimize(lambda w: self.expected_loss(w, outcomes, weights), start, self, self.decision_scale(outcomes))[
            0
        ]

    def local_responses(self, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        """The best response from each start, as [B, starts, ...], with the best first."""
        found = [self.best_response(outcomes, weights, start) for start in self.starts(outcomes)]
        order = torch.stack([self.expected_loss(w, outcomes, weights) for w in found], 1).argsort(dim=1, stable=True)
        return torch.stack(found, 1)[torch.arange(len(order))[:, None], order]

    def floor(self, nominal: Tensor) -> Tensor | None:
        """The least outcome [B, 1, D] open to an adversary; −∞ where the nominal model itself goes lower."""
        if self.outcome_floor is None:
            return None
        respected = nominal.amin(1, keepdim=True) >= self.outcome_floor
        return torch.where(respected, self.outcome_floor, -torch.inf).to(nominal)

    def lipschitz(self, outcomes: Tensor) -> float | None:
        """L with |f(w, y) − f(w, y′)| ≤ L ‖y − y′‖ for every w, where one is known."""
        return None

    def wasserstein(self, outcomes: Tensor, radius: Tensor, decision: Tensor | None = None) -> WassersteinAnswer | None:
        """The exact answer over the ball W₂² ≤ radius [B], at `decision` if given, where one is known."""
        return None

    def with_margin(self, outcomes: Tensor, margin: Tensor, nominal: Tensor) -> Tensor:
        """The practitioner's safety margin [B] applied to the `nominal` decision."""
        raise InputError(
            f"Margin is defined for the newsvendor and navigation, but {type(self).__name__} has no "
            "direction that is always safer. Use W2, KL or GDRO."
        )

    def largest_margin(self, error_to_spread: float) -> float:
        """Where a search over margins should end, given the model's error over its own spread."""
        return 1.5 * max(error_to_spread, 1.0)

    @classmethod
    def pictures(cls, examples: "Examples") -> "Pictures":
        """The report's pictures of a few solved contexts."""
        from gdro_dist.problems.pictures import worst_cases

        return worst_cases(examples)

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        """Realized metrics [B, K] against true outcomes [B, K, D]. `cost` is always among them."""
        return {"cost": self.loss(decision, outcomes)}


def relative_reach(outcomes: Tensor, radius: Tensor) -> Tensor:
    """√(radius / variance) [B], at most 1: how much an adversary can change the cloud."""
    variance = outcomes.var(1, correction=0).sum(1)
    return (radius / variance.clamp(min=tiny(variance))).sqrt().clamp(max=1)
