"""What a method may ask of a decision problem."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from gdro_dist.errors import InputError
from gdro_dist.optimize.objective import Objective
from gdro_dist.optimize.survey import survey
from gdro_dist.precision import Matching, wide
from gdro_dist.problems.one_context import Expectation
from gdro_dist.problems.region import Region
from gdro_dist.problems.search import BestResponse, search
from gdro_dist.tensors import PerContext, as_floats, join_rows


@dataclass(frozen=True)
class WassersteinAnswer:
    decision: Tensor  # [B, ...]
    scenarios: Tensor  # [B, M, D], inside the ball
    value: Tensor  # [B], the dual value: no law in the ball does worse at `decision`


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
        found = float(getattr(values, self.total)())
        return int(found) if self.total == "sum" and found.is_integer() else found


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
    plays_out = False  # it decides in steps, through `play_out`
    convex = False  # in the decision, which enables lower bounds
    outcome_floor: Any = None
    outcome_ceiling: Any = None
    descent_steps = 300
    contexts: Tensor | None = None
    outcome_shape: tuple[int, ...] | None = None  # of one outcome before it was flattened, if it was
    records: Any = None  # the contexts as the user gave them, where they have names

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

    def check_decision_slopes(self, outcomes: Tensor, decision: Tensor) -> None:  # noqa: B027
        """Raise InputError if, around these decisions, part of the loss is hidden from its gradient."""

    def check_outcome_slopes(self, outcomes: Tensor, decision: Tensor, reach: Tensor) -> None:  # noqa: B027
        """Raise InputError if an adversary that moves the outcomes by `reach` [B, 1, D] would have no gradient."""

    def bind(self, contexts: Tensor | None, shape: tuple[int, ...] | None = None, records: Any = None) -> Self:
        """This problem for the contexts [B, ...]."""
        bound = copy.copy(self)
        bound.contexts, bound.outcome_shape, bound.records = contexts, shape, records
        return bound

    def take(self, index: Any) -> Self:
        parts = (None if part is None else part[index] for part in (self.contexts, self.records))
        return self.bind(next(parts), self.outcome_shape, next(parts))

    def as_given(self, decision: Tensor) -> Tensor:
        """Decisions [B, ...] in the shape that a user expects."""
        return decision

    def expected_loss(self, decision: Tensor, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        losses = self.loss(decision, outcomes)
        return losses.mean(1) if weights is None else (losses * weights).sum(1)

    def on_host(self) -> Self:
        contexts = self.contexts
        if contexts is not None:
            contexts = wide(contexts) if contexts.is_floating_point() else contexts.cpu()
        return self.bind(contexts, self.outcome_shape, self.records)

    def single_loss(self) -> Callable[[Tensor, Tensor], Tensor]:
        """For a problem of one context: (decision, outcomes [M, D]) -> [M], in double precision on the host."""
        host = self.on_host()
        return Matching(lambda decision, outcomes: host.loss(decision[None], outcomes[None])[0].double())

    def region(self, start: Tensor) -> Region:
        """For a problem of one context: its feasible set, learned from `project` around the feasible `start`."""
        host = self.on_host()
        project = Matching(lambda decision: host.project(decision[None])[0], lead=0)

        def projection(point: np.ndarray) -> np.ndarray:
            return wide(project(torch.from_numpy(point.copy()).view(start.shape)).detach()).flatten().numpy().copy()

        return survey(projection, projection(wide(start).flatten().numpy()))

    def search(self, objective: Objective, start: Tensor, seems_convex: bool = True) -> BestResponse:
        """For a problem of one context: the decision [1, ...] that minimises `objective`."""
        return search(objective, self.region(start), start, self.descent_steps, self.convex, seems_convex)

    def best_response(self, outcomes: Tensor, weights: Tensor | None = None, start: Tensor | None = None) -> Tensor:
        """argmin_w Σ_i weights_i f(w, y_i), for weights [B, M] that sum to 1 (uniform unless given)."""
        return self.replies(outcomes, weights, start)[0].decision

    def reply(self, outcomes: Tensor, weights: Tensor | None, start: Tensor) -> BestResponse:
        """The best response from `start`, with its status and bound."""
        found = []
        for row in range(len(outcomes)):
            one, own = self.take(slice(row, row + 1)), None if weights is None else weights[row]
            found.append(one.search(Expectation(one.single_loss(), start.shape[1:], outcomes[row], own), start[row]))
        return join_rows(found)

    def replies(
        self, outcomes: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> tuple[BestResponse, Tensor]:
        """The best reply over all starts, and the decision from each, as [B, starts, ...] with the best first."""
        starts = self.starts(outcomes) if start is None else [start]
        count, device = len(outcomes), outcomes.device
        if len(starts) == 1:
            found = self.reply(outcomes, weights, starts[0])
            return found, found.decision[:, None]
        rows = torch.arange(count, device=device).repeat(len(starts))
        spread, own = self.take(rows), None if weights is None else weights[rows]
        found = spread.reply(outcomes[rows], own, torch.cat(starts))
        losses = spread.expected_loss(found.decision, outcomes[rows], own).view(-1, count).T
        order = losses.argsort(dim=1, stable=True) * count + torch.arange(count, device=device)[:, None]
        return found.take(order[:, 0]), found.decision[order]

    def support(self, nominal: Tensor) -> Support:
        """Where an adversary may put outcomes. A limit that the nominal model itself crosses does not bind."""
        floor = ceiling = None
        if self.outcome_floor is not None:
            floor = self._per_coordinate(self.outcome_floor, "outcome_floor", nominal)
            floor = torch.where(nominal.amin(1, keepdim=True) >= floor, floor, -torch.inf)
        if self.outcome_ceiling is not None:
            ceiling = self._per_coordinate(self.outcome_ceiling, "outcome_ceiling", nominal)
            ceiling = torch.where(nominal.amax(1, keepdim=True) <= ceiling, ceiling, torch.inf)
        return Support(floor, ceiling)

    def _per_coordinate(self, limit: Any, name: str, like: Tensor) -> Tensor:
        if isinstance(limit, int | float):
            return torch.full_like(like[:1, :1], limit)
        values = as_floats(limit, name).to(like)
        try:
            return values.expand(self.outcome_shape or like.shape[2:]).reshape(1, 1, -1)
        except RuntimeError:
            raise InputError(f"{name} must be one number, or one for each of {like.shape[2]} coordinates.") from None

    def lipschitz(self, outcomes: Tensor, scale: Tensor | None = None) -> Tensor | None:
        """L [B] with |f(w, y) − f(w, y′)| ≤ L ‖(y − y′) / scale‖ for every w, where one is known."""
        return None

    def wasserstein(
        self, outcomes: Tensor, radius: Tensor, decision: Tensor | None = None, scale: Tensor | None = None
    ) -> WassersteinAnswer | None:
        """The exact answer over the ball W₂² ≤ radius [B], at `decision` if given, where one is known."""
        return None

    def with_margin(self, outcomes: Tensor, margin: Tensor, nominal: BestResponse, spread: Tensor) -> BestResponse:
        """The practitioner's safety margin [B] on the `nominal` decision, for outcomes of this `spread` [B, D]."""
        raise InputError(
            f"{type(self).__name__} has no direction that is always safer, so it has no Margin. Use W2, KL or GDRO."
        )

    def largest_margin(self, error_to_spread: float) -> float:
        """Where a search over margins should end, given the model's error over its own spread."""
        return 1.5 * max(error_to_spread, 1.0)

    def play_out(self, contexts: Tensor, outcomes: Tensor | None, decide: Callable[["Step"], Any]) -> Any:
        """The Solution of a problem that `plays_out`, from the Solutions that `decide` gives for its steps."""
        raise NotImplementedError

    def baseline(self, name: str, outcomes: Tensor) -> BestResponse:
        """The decisions of a rule of thumb that practitioners of this problem use."""
        raise InputError(f"{type(self).__name__} has no baseline '{name}'.")

    @classmethod
    def pictures(cls, examples: Any) -> Any:
        """The report's pictures, as {heading: matplotlib figures}, of a few solved contexts (`pictures.Examples`)."""
        from gdro_dist.problems.pictures import worst_cases

        return worst_cases(examples)

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        """Realized metrics [B, K] against true outcomes [B, K, D]. `cost` is always among them."""
        return {"cost": self.loss(decision, outcomes)}


@dataclass(frozen=True)
class Step:
    """One decision of a problem that plays out."""

    problem: DecisionProblem  # as it stands by now
    rows: slice | Sequence[int]  # of the chunk
    number: int = 0
    contexts: Tensor | None = None  # if they have changed, and the model must predict again
