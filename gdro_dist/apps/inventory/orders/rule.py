"""A method, its costs and its rounding: what turns scenarios into an order that can be placed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.families import Affine
from gdro_dist.apps.inventory.newsvendor import Newsvendor
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.datasets import fingerprint
from gdro_dist.errors import InputError
from gdro_dist.generators.draws import Draws
from gdro_dist.kinds import registry
from gdro_dist.methods.base import RobustMethod
from gdro_dist.solver.batch import make_batch
from gdro_dist.solver.solution import Solution


def order_method(name: str, radius: float) -> RobustMethod:
    """Any method of the registry that has a radius and needs only samples. GDRO gets its fastest family."""
    kind = registry.find("method", name)
    if not issubclass(kind, RobustMethod):
        raise InputError(f"The method '{name}' has no radius. Use gdro, w2, kl or margin; --radius 0 is nominal.")
    method = kind(radius, **({"family": Affine()} if hasattr(kind, "family") else {}))
    method.check_model(None)
    return method


@dataclass(frozen=True)
class OrderRule:
    problem: Newsvendor
    method: str
    whole: Tensor  # [S], the products that are sold in whole units
    seed: int

    def key(self) -> str:
        """What a calibrated radius depends on, besides the model and the products."""
        prices = [getattr(self.problem, name).tolist() for name in ("underage", "overage", "sizes")]
        lead = [self.problem.periods] if isinstance(self.problem, Replenishment) else []
        return fingerprint([prices, self.problem.capacity, self.method, *lead])

    def of(self, series: Tensor, levels: np.ndarray) -> tuple["OrderRule", float]:
        """The rule for these series alone, and their share of a radius. They get their `levels`' share of a capacity.

        A transport radius is spread over the products in proportion to underage × overage.
        """
        whole, own = self.problem, self.whole[series]
        if len(own) == len(self.whole):
            return self, 1.0
        underage, overage, sizes = (
            getattr(whole, name).expand(len(self.whole)) for name in ("underage", "overage", "sizes")
        )
        room = sizes * torch.from_numpy(levels) + 1e-12
        capacity = whole.capacity and whole.capacity * float(room[series].sum() / room.sum())
        settings: dict[str, Any] = {"capacity": capacity, "sizes": sizes[series]}
        if isinstance(whole, Replenishment):
            part: Newsvendor = Replenishment(underage[series], overage[series], lead_time=whole.periods - 1, **settings)
            part = part.with_supply(whole.supply.expand(-1, -1, len(self.whole))[..., series])  # type: ignore[attr-defined]
        else:
            part = Newsvendor(underage[series], overage[series], **settings)
        is_transport = hasattr(order_method(self.method, 0.0), "scale")
        share = float((underage * overage)[series].sum() / (underage * overage).sum()) if is_transport else 1.0
        return replace(self, problem=part, whole=own), share

    def unit_costs(self, orders: Tensor, uncovered: Tensor) -> Tensor:
        """Each product's cost, for `uncovered` demand that broadcasts against the orders."""
        underage, overage = self.problem.costs(orders)
        return torch.maximum(underage * (uncovered - orders), overage * (orders - uncovered))

    def as_sold(self, demand: Tensor) -> Tensor:
        return torch.where(self.whole.repeat(demand.shape[-1] // len(self.whole)), demand.round(), demand)

    def placeable(self, orders: Tensor) -> Tensor:
        """Orders [B, S] rounded. Where that breaks the capacity, the smallest fractions round down instead."""
        rounded, capacity = self.as_sold(orders).double(), self.problem.capacity
        if capacity is None:
            return rounded.to(orders)
        sizes = self.problem.sizes.expand(orders.shape[1])
        for row, wanted in zip(rounded, orders):
            for product in (wanted - row).argsort(stable=True).tolist():
                if row @ sizes <= capacity * (1 + 1e-6) or row[product] <= wanted[product]:
                    break
                row[product] -= 1
        return rounded.to(orders)

    def path(self, draws: Draws, radii: list[float]) -> list[Tensor]:
        """The placeable orders [B, S] at each radius."""
        method = order_method(self.method, 0.0)
        batch = replace(make_batch(self.problem, draws, torch.zeros(len(draws.seeds))), decisions_only=True)
        solutions = (method.solve_batch(replace(batch, radius=batch.radius + radius)) for radius in radii)
        return [self.placeable(solution.decision) for solution in solutions]

    def solve(self, draws: Draws, radius: float) -> tuple[Solution, Solution]:
        """The placeable robust order with its worst case, and the placeable nominal order."""
        nominal, robust = self.path(draws, [0.0, radius])
        batch = replace(make_batch(self.problem, draws, torch.full((len(robust),), radius)), decisions_only=True)
        return order_method(self.method, radius).solve_batch(replace(batch, fixed=robust)), batch.solution(nominal)
