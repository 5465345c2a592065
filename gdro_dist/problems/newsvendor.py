"""The multi-product newsvendor."""

from typing import Any

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_positive
from gdro_dist.problems.base import DecisionProblem, WassersteinAnswer
from gdro_dist.problems.feasible import simplex_threshold
from gdro_dist.problems.newsvendor_ball import solve_ball
from gdro_dist.tensors import as_floats


def _per_product(name: str, values: Any) -> Tensor:
    tensor = as_floats(values, name).detach().double()
    if tensor.ndim > 1 or not tensor.numel() or not (tensor.isfinite() & (tensor > 0)).all():
        raise InputError(f"{name} must be a finite number above 0, or one per product; got {values!r}.")
    return tensor


class Newsvendor(DecisionProblem):
    """f(w, y) = Σ_j underage_j (y_j − w_j)₊ + overage_j (w_j − y_j)₊, over orders w ≥ 0.

    With a `capacity`, also Σ_j sizes_j w_j ≤ capacity: shelf space, or a budget if `sizes` are prices.
    """

    convex = cheap_response = True
    outcome_floor = 0.0
    descent_steps = 200

    def __init__(self, underage: Any, overage: Any, *, capacity: float | None = None, sizes: Any = 1.0) -> None:
        self.underage = _per_product("underage", underage)
        self.overage = _per_product("overage", overage)
        self.sizes = _per_product("sizes", sizes)
        if capacity is not None:
            require_positive("capacity", capacity)
        self.capacity = capacity

    def check_size(self, size: int) -> None:
        for name in ("underage", "overage", "sizes"):
            count = getattr(self, name).numel()
            if count not in (1, size):
                raise InputError(
                    f"{name} has {count} entries but the scenarios have {size} products. "
                    "Give one number, or one per product."
                )

    def costs(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Underage and overage costs [D] for `like` [..., D]."""
        return self.underage.to(like).expand(like.shape[-1]), self.overage.to(like).expand(like.shape[-1])

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        underage, overage = self.costs(outcomes)
        shortage = outcomes - decision[:, None]
        return (shortage.relu() * (underage + overage) - shortage * overage).sum(-1)

    def project(self, decision: Tensor) -> Tensor:
        if self.capacity is None:
            return decision.clamp(min=0)
        sizes = self.sizes.to(decision).expand(decision.shape[1])
        return (decision - simplex_threshold(decision, sizes, self.capacity).clamp(min=0) * sizes).clamp(min=0)

    def pool(self, squares: Tensor) -> Tensor:
        return squares if self.capacity is None else super().pool(squares)

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        return [self.best_response(outcomes)]

    def local_responses(self, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        return self.best_response(outcomes, weights)[:, None]

    def decision_scale(self, outcomes: Tensor, radius: Tensor | None = None) -> Tensor:
        if radius is not None:
            return (radius / outcomes.shape[-1]).sqrt()[:, None]
        spread = outcomes.std(1, correction=0)
        return spread if self.capacity is None else spread.mean(1, keepdim=True)

    def best_response(self, outcomes: Tensor, weights: Tensor | None = None, start: Tensor | None = None) -> Tensor:
        """Each product's weighted quantile at underage / (underage + overage), cut to fit the capacity."""
        count = outcomes.shape[1]
        underage, overage = self.underage.to(outcomes.device), self.overage.to(outcomes.device)
        ratio = (underage / (underage + overage)).expand(outcomes.shape[-1]) - 1e-9
        if weights is None and self.capacity is None and (ratio == ratio[0]).all():
            return outcomes.kthvalue(max(int((ratio[0] * count).ceil()), 1), dim=1).values.clamp(min=0)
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
        sizes = self.sizes.to(wanted).expand(wanted.shape[1])[:, None]
        saving = (underage[:, None] - (underage + overage)[:, None] * below) / sizes
        tops = torch.minimum(levels, wanted[..., None]).double()
        room = (tops.diff(dim=2, prepend=torch.zeros_like(tops[..., :1])) * sizes).flatten(1)
        order = saving.flatten(1).argsort(dim=1, descending=True, stable=True)
        queued = room.gather(1, order)
        taken = torch.minimum(queued, (capacity - queued.cumsum(1) + queued).clamp(min=0))
        return (torch.zeros_like(room).scatter(1, order, taken).view_as(levels) / sizes).sum(2).to(wanted)

    def lipschitz(self, outcomes: Tensor) -> float:
        return float(torch.maximum(*self.costs(outcomes)).norm())

    def wasserstein(self, outcomes: Tensor, radius: Tensor, decision: Tensor | None = None) -> WassersteinAnswer:
        return solve_ball(self, self.costs(outcomes), outcomes, radius, decision, self.capacity is None)

    def with_margin(self, outcomes: Tensor, margin: Tensor, nominal: Tensor) -> Tensor:
        """The nominal order plus `margin` standard deviations of each product's scenarios."""
        return self.project(nominal + margin[:, None] * outcomes.std(1, correction=0))

    @classmethod
    def pictures(cls, examples: Any) -> Any:
        from gdro_dist.problems.pictures import worst_cases

        return worst_cases(examples, "order")

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        return {
            "cost": self.loss(decision, outcomes),
            "stockout": (outcomes > decision[:, None]).to(outcomes).mean(2),
            "mean_order": decision.mean(1, keepdim=True),
        }
