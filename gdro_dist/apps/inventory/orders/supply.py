"""Each product's terms of supply, and the ordering rule for each lead time among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.apps.inventory.newsvendor import Newsvendor
from gdro_dist.apps.inventory.orders.rule import OrderRule
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.apps.inventory.sales.side_tables import read_stock
from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.options import ReadOptions

MAX_LEAD_TIME = 60


@dataclass(frozen=True)
class Supply:
    products: list[str]
    lead_times: np.ndarray  # [S]
    packs: Tensor  # [S]; 0 is any amount
    least: Tensor
    rules: dict[int, OrderRule]  # each for all products, as if all had that lead time; the longest is last

    @classmethod
    def of(
        cls,
        products: list[str],
        values: np.ndarray,
        terms: dict[str, Any],
        capacity: float | None,
        stock: Any,
        method: str,
        seed: int,
        options: ReadOptions,
    ) -> "Supply":
        lead_times, packs, least = (
            np.full(len(products), terms[name], float) for name in ("lead_time", "pack_size", "minimum_order")
        )
        if (lead_times % 1).any() or lead_times.max() > MAX_LEAD_TIME:
            raise InputError(f"Each lead_time must be a whole number of the sales' periods, up to {MAX_LEAD_TIME}.")
        if capacity is not None and np.ptp(lead_times):
            raise InputError("A capacity is for orders that arrive together. Leave it out, or give one lead time.")
        longest, rules = int(lead_times.max()), {}
        held = None if stock is None else read_stock(stock, products, longest + 1, options)
        if held is None and longest:
            notice("Without --stock, the shelf is taken to be empty when the order arrives.")
        settings = {name: terms[name] for name in ("underage", "overage")}
        settings |= {"capacity": capacity, "sizes": terms["size"]}
        whole = torch.from_numpy((values == values.round()).reshape(-1, len(products)).all(0))
        for lead in map(int, np.unique(lead_times)):
            own: dict[str, Any] = {} if held is None else {"on_hand": held[0], "due": held[1][: lead + 1]}
            problem = Replenishment(lead_time=lead, **settings, **own) if own or longest else Newsvendor(**settings)
            rules[lead] = OrderRule(problem, method, whole, seed, held is not None)
        return cls(products, lead_times, torch.from_numpy(packs), torch.from_numpy(least), rules)
