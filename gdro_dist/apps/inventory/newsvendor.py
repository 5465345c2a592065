"""The multi-product newsvendor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.apps.inventory.newsvendor_ball import solve_ball
from gdro_dist.core.errors import InputError, require_positive
from gdro_dist.core.precision import wide
from gdro_dist.core.tensors import as_floats, sorted_coordinates
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.feasible import simplex_threshold
from gdro_dist.problems.region import Region
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.descent import shared_mean
from gdro_dist.tables.labels import aligned, by_name, positions


def _per_product(name: str, values: Any) -> Tensor:
    tensor = wide(as_floats(values, name).detach()).clone()
    if tensor.ndim > 1 or not tensor.numel() or not (tensor.isfinite() & (tensor > 0)).all():
        raise InputError(f"{name} must be a finite number above 0, or one per product; got {values!r}.")
    return tensor


class Newsvendor(DecisionProblem):
    """f(w, y) = Σ_j underage_j (y_j − w_j)₊ + overage_j (w_j − y_j)₊, over orders w ≥ 0.

    With a `capacity`, also Σ_j sizes_j w_j ≤ capacity: shelf space, or a budget if `sizes` are prices.
    Costs and sizes are one number, or one per product. A dict or a Series is matched with the scenarios by name.

    underage, overage: the cost of one unit short, and of one left over.

    >>> demand = torch.arange(1.0, 11.0).view(1, 10, 1)
    >>> gd.solve(gd.Newsvendor(underage=9, overage=1), demand, method=gd.Nominal()).decision
    tensor([[9.]])
    """

    convex = ignores_contexts = True
    outcome_floor = 0.0
    descent_steps = 200
    wasserstein = solve_ball
    _pictured_decision: str | None = "order"

    def __init__(self, underage: Any, overage: Any, *, capacity: float | None = None, sizes: Any = 1.0) -> None:
        given = {"underage": underage, "overage": overage, "sizes": sizes}
        self._named = {name for name, values in given.items() if by_name(values)[0]}
        self._products = next(filter(None, (by_name(values)[0] for values in given.values())), None)
        ordered = (aligned(values, self._products, name, "the other costs") for name, values in given.items())
        self.underage, self.overage, self.sizes = map(_per_product, given, ordered)
        if capacity is not None:
            require_positive("capacity", capacity)
        self.capacity = capacity
        self._placed: dict[Any, Tensor] = {}

    def aligned(self, columns: list[Any] | None) -> tuple["Newsvendor", list[Any] | None]:
        if columns is None or self._products is None:
            return self, columns or self._products
        twin, order = self.__copy__(), positions(columns, self._products, "The costs' products", "the scenarios")
        vars(twin).update({name: getattr(self, name)[..., order] for name in self._named})
        twin._placed, twin._products = {}, columns
        return twin, columns

    def check_size(self, size: int) -> None:
        products = self.outcome_shape[-1] if self.outcome_shape else size
        for name in ("underage", "overage", "sizes"):
            count = getattr(self, name).numel()
            if count not in (1, products, size):
                raise InputError(
                    f"{name} has {count} entries but the scenarios have {products} products. "
                    "Give one number, or one per product."
                )

    def _like(self, name: str, like: Tensor) -> Tensor:
        """A setting [D] for `like` [..., D]. It is sent to a device once."""
        key = name, like.shape[-1], like.dtype, like.device
        if key not in self._placed:
            values = getattr(self, name).flatten()
            with torch.inference_mode(False):
                self._placed[key] = values.repeat(like.shape[-1] // len(values)).to(like)
        return self._placed[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def __copy__(self) -> "Newsvendor":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def costs(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Underage and overage costs [D] for `like` [..., D]."""
        return self._like("underage", like), self._like("overage", like)

    def uncovered(self, outcomes: Tensor) -> Tensor:
        """The demand [B, M, S] that the order has to meet."""
        return outcomes

    def as_given(self, decision: Tensor) -> Tensor:
        return decision.view(len(decision), *self.outcome_shape) if self.outcome_shape else decision

    def region(self, start: Tensor) -> Region:
        region = Region.box(np.zeros(len(start)), np.full(len(start), np.inf))
        sizes = self._like("sizes", wide(start)).numpy()
        return region if self.capacity is None else region.with_rows(sizes[None], np.array([self.capacity]))

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        underage, overage = self.costs(outcomes)
        shortage = outcomes - decision[:, None]
        return (shortage.relu() * (underage + overage) - shortage * overage).sum(-1)

    def project(self, decision: Tensor) -> Tensor:
        if self.capacity is None:
            return decision.clamp(min=0)
        sizes = self._like("sizes", decision)
        return (decision - simplex_threshold(decision, sizes, self.capacity).clamp(min=0) * sizes).clamp(min=0)

    def pool(self, squares: Tensor) -> Tensor:
        return squares if self.capacity is None else shared_mean(squares)

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        return [Newsvendor.exact_response(self, self.uncovered(outcomes))]

    def least_loss(self, best: Tensor, outcomes: Tensor, weights: Tensor | None) -> Tensor:
        """The loss [B] at the exact best response, less what rounding could have added to it."""
        chances = None if weights is None else weights.double() / weights.double().sum(1, keepdim=True)
        return self.expected_loss(best.double(), outcomes.double(), chances) * (1 - 8 * torch.finfo(outcomes.dtype).eps)

    def decision_scale(self, outcomes: Tensor) -> Tensor:
        spread = self.uncovered(outcomes).std(1, correction=0)
        return spread if self.capacity is None else spread.mean(1, keepdim=True)

    def exact_response(self, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        """Each product's weighted quantile at underage / (underage + overage), cut to fit the capacity."""
        count, (underage, overage) = outcomes.shape[1], self.costs(outcomes[:0].double())
        ratio = underage / (underage + overage) - 1e-9
        if weights is None and self.capacity is None:
            rank = ((ratio * count).ceil().long() - 1).clamp(min=0).expand(len(outcomes), -1)
            return sorted_coordinates(outcomes).gather(2, rank[..., None])[..., 0].clamp(min=0)
        levels, order = outcomes.clamp(min=0).mT.contiguous().sort(2)  # [B, D, M]
        mass = torch.ones_like(levels) if weights is None else weights[:, None].expand_as(levels).gather(2, order)
        mass = mass.double() / mass.double().sum(2, keepdim=True)
        reached = mass.cumsum(2)
        rank = (reached < ratio[:, None]).sum(2, keepdim=True).clamp(max=count - 1)
        orders = levels.gather(2, rank)[..., 0]
        return orders if self.capacity is None else self._fill(levels, reached - mass, orders, self.capacity)

    def _fill(self, levels: Tensor, below: Tensor, wanted: Tensor, capacity: float) -> Tensor:
        """A fractional knapsack over the gaps between sorted demands [B, D, M], best saving per unit first."""
        underage, overage = self.costs(wanted)
        sizes = self._like("sizes", wanted)[:, None]
        saving = (underage[:, None] - (underage + overage)[:, None] * below) / sizes
        tops = torch.minimum(levels, wanted[..., None]).double()
        room = (tops.diff(dim=2, prepend=torch.zeros_like(tops[..., :1])) * sizes).flatten(1)
        order = saving.flatten(1).argsort(dim=1, descending=True, stable=True)
        queued = room.gather(1, order)
        taken = torch.minimum(queued, (capacity - queued.cumsum(1) + queued).clamp(min=0))
        return (torch.zeros_like(room).scatter(1, order, taken).view_as(levels) / sizes).sum(2).to(wanted)

    def lipschitz(self, outcomes: Tensor, scale: Tensor | None = None) -> Tensor:
        slopes = torch.maximum(*self.costs(outcomes))
        return (slopes.expand_as(outcomes[:, 0]) if scale is None else slopes * scale[:, 0]).norm(dim=1)

    def with_margin(self, outcomes: Tensor, margin: Tensor, nominal: BestResponse, spread: Tensor) -> BestResponse:
        """The nominal order plus `margin` standard deviations of each product's scenarios."""
        return BestResponse.of(self.project(nominal.decision + margin[:, None] * spread))

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        return {
            "cost": self.loss(decision, outcomes),
            "stockout": (self.uncovered(outcomes) > decision[:, None]).to(outcomes).mean(2),
            "mean_order": decision.mean(1, keepdim=True),
        }
