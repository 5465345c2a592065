"""A decision problem: a loss and a feasible set. What else one may offer is in protocols.py."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError
from gdro_dist.core.support import Support


@dataclass(frozen=True)
class Metric:
    """How one of a problem's metrics is summed over contexts.

    total: "mean", "sum", "min" or "max".
    headline: show it beside the cost, and give it an interval across a sweep's seeds.

    >>> gd.Metric("sum", headline=True).of(np.array([1.0, 0.0, 1.0]))
    2
    """

    total: str = "mean"
    headline: bool = False

    def __post_init__(self) -> None:
        if self.total not in ("mean", "sum", "min", "max"):
            raise InputError(f"A Metric's total must be mean, sum, min or max, got {self.total!r}.")

    def of(self, values: np.ndarray) -> float:
        total = float(getattr(values, self.total)())
        return int(total) if self.total == "sum" and total.is_integer() else total


class DecisionProblem(ABC):
    """A batch of problems min_w E f(w, Y). Decisions are [B, ...] and outcomes [B, M, D].

    A subclass writes `loss`, and as it needs: `project` and `starts`; `evaluate` and `metrics` for metrics
    of its own; `pictures` for the report. `self.contexts` holds the batch's contexts.

    >>> class Aim(gd.DecisionProblem):
    ...     convex = True
    ...     def loss(self, decision, outcomes):
    ...         return (outcomes - decision[:, None]).square().sum(2)
    >>> gd.solve(Aim(), torch.tensor([[[1.0], [5.0]]]), method=gd.Nominal()).decision.round(decimals=1)
    tensor([[3.]])
    """

    metrics: ClassVar[Mapping[str, Metric]] = {}  # those of `evaluate` that are not listed are averaged
    hidden_columns: ClassVar[tuple[str, ...]] = ()  # of the summary, which the report's tables leave out
    judged_by: ClassVar[str | None] = None  # a column of the summary that matters more than the mean cost
    plays_out = False  # it decides in steps, as `protocols.Sequential` describes
    convex = False  # in the decision, which enables lower bounds
    outcome_floor: Any = None
    outcome_ceiling: Any = None
    outcome_set: Any = None  # a method's `support`, while it solves
    model_support = Support()  # of the model that it is being solved for
    descent_steps = 300
    time_limit = 60.0  # seconds for one context's whole numbers
    constraints: tuple[Any, ...] = ()  # each a Chance
    delay = 0  # how many more decisions are made before one decision's outcome is known
    contexts: Tensor | None = None
    outcome_shape: tuple[int, ...] | None = None  # of one outcome before it was flattened, if it was
    cloud_size: int | None = None  # set if the loss mixes scenarios, and so must see one cloud at a time
    records: Any = None  # the contexts as the user gave them, where they have names
    _rows: Tensor | None = None  # each context's place in the call, while a history is kept
    _pictured_decision: str | None = None  # its name in the pictures, if it is in the outcomes' units

    @abstractmethod
    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        """f(w_b, y_bi), as [B, M]."""

    def project(self, decision: Tensor) -> Tensor:
        """The nearest feasible decisions."""
        return decision

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        """Decisions to search from: one for a convex problem, one per basin for another. The default is D zeros."""
        return [self.project(torch.zeros_like(outcomes[:, 0]))]

    def check_size(self, size: int) -> None:  # noqa: B027
        """Raise InputError if this problem cannot take outcomes of `size` numbers."""

    def check(self, outcomes: Tensor) -> None:
        """Raise InputError if this problem cannot take these outcomes."""
        self.check_size(outcomes.shape[-1])

    def bind(self, contexts: Tensor | None, shape: tuple[int, ...] | None = None, records: Any = None) -> Self:
        """This problem for the contexts [B, ...]."""
        bound = copy.copy(self)
        bound.contexts, bound.outcome_shape, bound.records = contexts, shape, records
        return bound

    def take(self, index: Any) -> Self:
        parts = (None if part is None else part[index] for part in (self.contexts, self.records))
        taken = self.bind(next(parts), self.outcome_shape, next(parts))
        taken._rows = None if self._rows is None else self._rows[index]
        taken.model_support = self.model_support.take(index)
        return taken

    def expected_loss(self, decision: Tensor, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        losses = self.loss(decision, outcomes)
        return losses.mean(1) if weights is None else (losses * weights).sum(1)

    def best_response(self, outcomes: Tensor, weights: Tensor | None = None, start: Tensor | None = None) -> Tensor:
        """The decisions [B, ...] with the least expected loss on outcomes [B, M, D], with probabilities [B, M]."""
        from gdro_dist.solver.minimise import best_responses  # the one import that points up

        with torch.no_grad():
            return best_responses(self, outcomes, weights, start)[0].decision

    @classmethod
    def pictures(cls, examples: Any) -> Any:
        """The report's pictures, as {heading: matplotlib figures}, of a few solved contexts (`pictures.Examples`)."""
        from gdro_dist.problems.pictures import worst_cases

        return worst_cases(examples, cls._pictured_decision)

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        """Realized metrics [B, K] against true outcomes [B, K, D]. `cost` is always among them."""
        return {"cost": self.loss(decision, outcomes)}
