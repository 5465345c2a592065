"""A method, its costs and its rounding: what turns scenarios into an order that can be placed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.experiments.experiment import fingerprint
from gdro_dist.generators.sampler import Draws
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.families import Affine
from gdro_dist.methods.gdro import GDRO
from gdro_dist.methods.kl import KL
from gdro_dist.methods.margin import Margin
from gdro_dist.methods.solution import Solution
from gdro_dist.methods.w2 import W2
from gdro_dist.problems.newsvendor import Newsvendor
from gdro_dist.solving import make_batch

ORDER_METHODS: dict[str, Callable[[float], RobustMethod]] = {
    "gdro": partial(GDRO, family=Affine()),
    "w2": W2,
    "kl": KL,
    "margin": Margin,
}


@dataclass(frozen=True)
class OrderRule:
    problem: Newsvendor
    method: str
    whole: Tensor  # [S], the products that are sold in whole units
    seed: int

    def key(self) -> str:
        """What a calibrated radius depends on, besides the model and the products."""
        prices = [getattr(self.problem, name).tolist() for name in ("underage", "overage", "sizes")]
        return fingerprint([prices, self.problem.capacity, self.method])

    def as_sold(self, demand: Tensor) -> Tensor:
        return torch.where(self.whole, demand.round(), demand)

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
        method, batch = (
            ORDER_METHODS[self.method](0.0),
            make_batch(self.problem, draws, torch.zeros(len(draws.seeds))),
        )
        memory: dict[str, Any] = {"decisions_only": True}
        solutions = (method.solve_batch(replace(batch, radius=batch.radius + radius), memory) for radius in radii)
        return [self.placeable(solution.decision) for solution in solutions]

    def solve(self, draws: Draws, radius: float) -> tuple[Solution, Tensor]:
        """The placeable robust order with its worst case, and the placeable nominal order."""
        nominal, robust = self.path(draws, [0.0, radius])
        batch = make_batch(self.problem, draws, torch.from_numpy(np.full(len(robust), radius)))
        return ORDER_METHODS[self.method](radius).solve_batch(
            replace(batch, fixed=robust), {"decisions_only": True}
        ), nominal
