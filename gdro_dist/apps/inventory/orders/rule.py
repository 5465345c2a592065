"""A method, its costs and its rounding: what turns scenarios into an order that can be placed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.apps.inventory.newsvendor import Newsvendor
from gdro_dist.apps.inventory.orders.promises import OrderRisk
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.core.datasets import fingerprint
from gdro_dist.core.errors import InputError
from gdro_dist.generators.draws import Draws
from gdro_dist.kinds import registry
from gdro_dist.methods.base import RobustMethod
from gdro_dist.solver.batch import make_batch
from gdro_dist.solver.solution import Solution


def order_method(name: str, radius: float) -> RobustMethod:
    """Any method of the registry that has a radius and needs only samples."""
    kind = registry.find("method", name)
    if not issubclass(kind, RobustMethod):
        raise InputError(f"The method '{name}' has no radius. Use gdro, w2, kl or margin; --radius 0 is nominal.")
    method = kind(radius)
    method.check_model(None)
    return method


@dataclass(frozen=True)
class OrderRule:
    problem: Newsvendor
    method: str
    whole: Tensor  # [S], the products that are sold in whole units
    seed: int
    carries: bool = False  # the stock is known, and what is left stays on the shelf

    def key(self) -> str:
        """What a calibrated radius depends on, besides the model and the products."""
        prices = [getattr(self.problem, name).tolist() for name in ("underage", "overage", "sizes")]
        lead = [self.problem.periods] if isinstance(self.problem, Replenishment) else []
        return fingerprint([prices, self.problem.capacity, self.method, *lead])

    def of(self, series: Tensor, levels: np.ndarray) -> tuple["OrderRule", float]:
        """The rule for these series alone, and their share of a radius. They get their `levels`' share of a capacity.

        A transport radius is spread over the products in proportion to underage × overage.
        """
        whole, is_whole = self.problem, self.whole[series]
        if len(is_whole) == len(self.whole):
            return self, 1.0
        prices = whole.underage, whole.overage, whole.sizes
        underage, overage, sizes = (price.expand(len(self.whole)) for price in prices)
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
        return replace(self, problem=part, whole=is_whole), share

    def unit_costs(self, orders: Tensor, uncovered: Tensor) -> Tensor:
        """Each product's cost, for `uncovered` demand that broadcasts against the orders."""
        underage, overage = self.problem.costs(orders)
        return torch.maximum(underage * (uncovered - orders), overage * (orders - uncovered))

    def risk(self, orders: Tensor, cloud: Tensor, chances: Tensor | None = None) -> OrderRisk:
        """For orders [S] and one context's scenarios [1, M, H·S]."""
        orders, cloud = orders.double(), cloud.double()
        chances = torch.full_like(cloud[0, :, 0], 1 / cloud.shape[1]) if chances is None else chances.double()
        costs = self.unit_costs(orders, self.problem.uncovered(cloud)[0])
        sold = self.problem.uncovered(self.as_sold(cloud))[0]
        parts = (sold > orders).double(), costs, (costs - chances @ costs).square(), cloud[0, :, -len(orders) :]
        chance, mean, variance, demand = ((chances @ part).numpy() for part in parts)
        needed = chances @ sold
        deviation = (chances @ (sold - needed).square()).sqrt() + self.whole  # one more sale is never a surprise
        headroom = ((orders - needed) / deviation).nan_to_num(0, 0, 0)
        return OrderRisk(chance, mean, np.sqrt(variance), demand, headroom.numpy())

    def in_packs(self, orders: Tensor, cloud: Tensor, packs: Tensor, least: Tensor) -> Tensor:
        """Of the two orders on either side that a supplier takes, the cheaper; or under a capacity, the smaller."""
        step = torch.where(packs > 0, packs, torch.where(self.whole, 1.0, 1e-9)).double()
        least, count = (least / step - 1e-9).ceil() * step, orders.double() / step
        below, above = (count + 1e-6).floor() * step, ((count - 1e-6).ceil() * step).maximum(least * (orders > 0))
        below = torch.where(below < least, 0.0, below)
        cheaper = torch.from_numpy(self.risk(above, cloud).mean < self.risk(below, cloud).mean)
        chosen = torch.where(cheaper & (self.problem.capacity is None), above, below)
        return torch.where((packs > 0) | (orders < least), chosen.to(orders), orders)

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
        solutions = (method.answer(replace(batch, radius=batch.radius + radius)) for radius in radii)
        return [self.placeable(solution.decision) for solution in solutions]

    def attacked(self, draws: Draws, radius: float, orders: Tensor) -> Solution:
        """The worst case of orders [B, S]."""
        batch = make_batch(self.problem, draws, torch.full((len(orders),), radius))
        return order_method(self.method, radius).answer(replace(batch, decisions_only=True, fixed=orders))
