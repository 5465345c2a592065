"""A day's schedule of a battery. A decision is 24 hours' charging followed by 24 hours' discharging."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat
from torch import Tensor

from gdro_dist.apps.battery.prices import HOURS
from gdro_dist.core.errors import InputError
from gdro_dist.core.schema import Section
from gdro_dist.problems.base import Metric
from gdro_dist.problems.custom import Problem
from gdro_dist.problems.feasible import Polytope
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.minimise import best_responses


class BatterySettings(Section):
    capacity: PositiveFloat = 1.0  # the energy that it holds, in MWh
    charge_rate: PositiveFloat = 0.5  # the fastest charge, in MW
    discharge_rate: PositiveFloat = 0.2  # the fastest discharge, in MW
    efficiency: Annotated[float, Field(gt=0, le=1)] = 0.9  # the share of a charge that is kept
    start: Annotated[float, Field(ge=0, le=1)] = 0.5  # the share held at each midnight


def _net_cost(schedule: Tensor, prices: Tensor) -> Tensor:
    return prices @ (schedule[:HOURS] - schedule[HOURS:])


class Battery(Problem):
    metrics = {"profit": Metric(headline=True), "loss_days": Metric("sum")}

    def __init__(self, **settings: Any) -> None:
        spec, hours = BatterySettings.parse(settings), np.eye(HOURS)
        stored = np.hstack([spec.efficiency * hours, -hours]).cumsum(0)
        # An hour may be shared between charging and discharging, which pays when the price is below zero.
        rates = np.hstack([hours / spec.charge_rate, hours / spec.discharge_rate])
        rows = np.vstack([stored[:-1], -stored[:-1], rates, -np.eye(2 * HOURS)])
        room, charge = spec.capacity * (1 - spec.start), spec.capacity * spec.start
        limits = np.repeat([room, charge, 1, 0], [HOURS - 1, HOURS - 1, HOURS, 2 * HOURS])
        super().__init__(_net_cost, Polytope(rows, limits, A_eq=stored[-1:], b_eq=[0.0]), convex=True)

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        return (outcomes @ (decision[:, :HOURS] - decision[:, HOURS:])[..., None].to(outcomes))[..., 0]

    def check_size(self, size: int) -> None:
        if size != HOURS:
            raise InputError(f"A battery's outcome is {HOURS} hourly prices, got {size} numbers.")

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        cost = self.loss(decision, outcomes)
        return {"cost": cost, "profit": -cost, "loss_days": (cost > 1e-6 * outcomes.abs().mean(2)).to(cost)}

    def baseline(self, name: str, outcomes: Tensor) -> BestResponse:
        if name != "point_forecast" or self.contexts is None:
            raise InputError(f"A battery has no baseline '{name}'. Use point_forecast.")
        return best_responses(self, self.contexts[:, None, :HOURS].to(outcomes))[0]
