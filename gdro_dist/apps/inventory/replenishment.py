"""An order that arrives after a lead time, onto whatever is then left on the shelf."""

from typing import Any, Self

import torch
from torch import Tensor

from gdro_dist.apps.inventory.newsvendor import Newsvendor
from gdro_dist.core.errors import InputError, require_count
from gdro_dist.core.precision import wide
from gdro_dist.core.tensors import as_floats
from gdro_dist.problems.response import BestResponse
from gdro_dist.tables.labels import aligned, by_name, is_pandas, names_of


class Replenishment(Newsvendor):
    """Lost sales and holding cost in the period in which the order arrives. Unmet demand is lost.

    An outcome is a path of demand [lead_time + 1, S], from the coming period to that of the arrival.
    on_hand [S]: the stock now. due [up to lead_time + 1, S]: what arrives at the start of each coming period.

    underage, overage, capacity, sizes: as for `Newsvendor`.

    >>> paths = torch.full((1, 4, 3, 1), 10.0)  # ten a period, for three periods
    >>> problem = gd.Replenishment(9, 1, lead_time=2, on_hand=[5], due=[[0], [14]])
    >>> gd.solve(problem, paths, method=gd.Nominal()).decision
    tensor([[6.]])
    """

    _pictured_decision = None

    def __init__(
        self,
        underage: Any,
        overage: Any,
        *,
        lead_time: int = 0,
        on_hand: Any = 0.0,
        due: Any = None,
        capacity: float | None = None,
        sizes: Any = 1.0,
    ) -> None:
        super().__init__(underage, overage, capacity=capacity, sizes=sizes)
        require_count("lead_time", lead_time, 0)
        due_names = names_of(due.columns) if is_pandas(due) and due.ndim == 2 else None
        if names := by_name(on_hand)[0] or due_names:
            self._products, self._named = self._products or names, self._named | {"supply"}
            on_hand = aligned(on_hand, self._products, "on_hand", "the costs")
            due = aligned(due, self._products, "due", "the costs") if due_names else due
        self.periods, held = lead_time + 1, wide(as_floats(on_hand, "on_hand")).reshape(1, -1)
        self.delay = lead_time
        coming = torch.zeros(0, 1) if due is None else wide(as_floats(due, "due"))
        coming = coming[:, None] if coming.ndim == 1 else coming
        sizes_agree = coming.ndim == 2 and len({held.shape[1], coming.shape[1]} - {1}) < 2
        if not sizes_agree or len(coming) > self.periods or not ((held >= 0).all() and (coming >= 0).all()):
            raise InputError("on_hand must be [products], and due [up to lead_time + 1, products], all at least 0.")
        first = torch.nn.functional.pad(held, (0, 0, 0, lead_time))
        # [1 or B, periods, 1 or S]: what is added to the shelf at the start of each period.
        self.supply = (first + torch.nn.functional.pad(coming, (0, 0, 0, self.periods - len(coming))))[None]

    def with_supply(self, supply: Tensor) -> Self:
        other = self.__copy__()
        other.supply = supply  # type: ignore[attr-defined]
        return other  # type: ignore[return-value]

    def take(self, index: Any) -> Self:
        taken = super().take(index)
        return taken if len(self.supply) == 1 else taken.with_supply(self.supply[index])

    def check_size(self, size: int) -> None:
        products, shape = size // self.periods, self.outcome_shape
        is_path = size % self.periods == 0 and not (shape and len(shape) > 1 and shape[0] != self.periods)
        if not is_path or self.supply.shape[2] not in (1, products):
            raise InputError(
                f"An outcome must be a path [{self.periods}, products], with as many products as the stock has; "
                f"got {list(shape or [size])}."
            )
        if any(getattr(self, name).numel() not in (1, products) for name in ("underage", "overage", "sizes")):
            raise InputError(
                f"underage, overage and sizes must each be one number, or one for each of {products} products."
            )

    def as_given(self, decision: Tensor) -> Tensor:
        return decision

    def uncovered(self, outcomes: Tensor) -> Tensor:
        """The last period's demand less the shelf without this order, [B, M, S]. It is the newsvendor's demand."""
        if (self.supply.device, self.supply.dtype) != (outcomes.device, outcomes.dtype):
            self.supply = self.supply.to(outcomes)
        paths, supply = outcomes.unflatten(2, (self.periods, -1)), self.supply[:, None]
        shelf = supply[:, :, 0]
        for period in range(1, self.periods):
            shelf = (shelf - paths[:, :, period - 1]).relu() + supply[:, :, period]
        return paths[:, :, -1] - shelf

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        return super().loss(decision, self.uncovered(outcomes))

    def exact_response(self, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        return super().exact_response(self.uncovered(outcomes), weights)

    # These still hold for this loss.
    convex = ignores_contexts = True
    least_loss, lipschitz = Newsvendor.least_loss, Newsvendor.lipschitz
    decision_scale, pool = Newsvendor.decision_scale, Newsvendor.pool

    def with_margin(self, outcomes: Tensor, margin: Tensor, nominal: BestResponse, spread: Tensor) -> BestResponse:
        """The margin is in standard deviations of what is uncovered, so a full shelf still gets no order."""
        uncovered = self.uncovered(outcomes)
        padded = uncovered + margin[:, None, None] * uncovered.std(1, correction=0, keepdim=True)
        return BestResponse.of(super().exact_response(padded))
