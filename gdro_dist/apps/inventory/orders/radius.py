"""The radius of `gdro order`: chosen on the latest periods, and checked on those before them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.apps.inventory.orders.forecast import TrackedForecast
from gdro_dist.apps.inventory.orders.rule import OrderRule, order_method
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.calibration.choice import ValidationCosts
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.path import error_and_variance, path_of
from gdro_dist.calibration.routine import choose_rule
from gdro_dist.calibration.trials import search
from gdro_dist.errors import InputError
from gdro_dist.estimates import block_interval
from gdro_dist.generators.draws import Draws
from gdro_dist.progress import progress

_SERIES, _SAMPLES, _PATH_POINTS, _VALUES_AT_ONCE = 128, 256, 5, 2048
_WEEK = 7


@dataclass(frozen=True)
class HeldOut:
    """Mean costs per period, on periods that did not choose the radius."""

    periods: int
    cost: float
    nominal_cost: float
    interval: tuple[float, float]  # 95%, for cost − nominal_cost
    series: int | None = None  # how many the costs are of, if that is a sample


def sample_of(values: np.ndarray) -> Tensor:
    """The series that calibrate: all, or some at even steps through their ranking by recent sales."""
    ranked = np.argsort(values[-200:].sum(0), kind="stable")
    places = ((np.arange(_SERIES) + 0.5) * len(ranked) / _SERIES).astype(int)
    return torch.from_numpy(np.unique(ranked[places]))


def _played(rule: OrderRule, chunks: list[tuple[Draws, Tensor]], extras: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Place the nominal order, plus `extras` [N, S], at each origin in turn, and let the stock follow.

    Returns the stock [N, H, S] that each order met, and its realized cost [N].
    """
    problem, supplies, costs = rule.problem, [], []
    assert isinstance(problem, Replenishment)
    supply = chunks[0][0].center[0].view(problem.periods, -1).clone()
    supply[-1] = 0
    origins = (pair for draws, demand in chunks for pair in zip(draws.scenarios, demand))
    for row, (cloud, demand) in enumerate(origins):
        supplies.append(supply.clone())
        own = problem.with_supply(supplies[-1][None])
        order = rule.placeable((own.best_response(cloud[None]) + (0 if extras is None else extras[row])).relu())[0]
        costs.append(rule.unit_costs(order, own.uncovered(demand[None, None])).nansum())
        supply[-1] += order
        left = (supply[0] - demand[: len(order)].nan_to_num()).relu()
        supply = torch.cat([supply[1:], torch.zeros_like(supply[:1])])
        supply[0] += left
    return torch.stack(supplies), torch.stack(costs)


def _costs(rule: OrderRule, chunks: list[tuple[Draws, Tensor]], radii: list[float], title: str) -> np.ndarray:
    """Realized costs [periods, radii], for radii from 0. A product whose demand is not known costs nothing."""
    problem, paths = rule.problem, []
    rules = [rule] * len(chunks)
    if isinstance(problem, Replenishment):
        supplies = _played(rule, chunks)[0].split([len(demand) for _, demand in chunks])
        rules = [replace(rule, problem=problem.with_supply(supply)) for supply in supplies]
    with progress(title, len(chunks), "groups of periods") as tick:
        for own, (draws, _) in zip(rules, chunks):
            paths.append(torch.stack(own.path(draws, radii)))
            tick()
    orders = torch.cat(paths, 1)
    if isinstance(
        problem, Replenishment
    ):  # what a radius adds stays on the shelf until it sells, and costs each period
        costs = torch.stack([_played(rule, chunks, each - orders[0])[1] for each in orders])
    else:
        costs = rule.unit_costs(orders, torch.cat([demand for _, demand in chunks])).nansum(2)
    return costs.T.double().numpy()


def _calibrate(forecast: TrackedForecast, whole: OrderRule) -> dict[str, Any]:
    held_out, horizon = forecast.model.description["held_out"], forecast.model.horizon
    rule, share = whole.of(forecast.sample, forecast.model.history.values[-200:].mean(0))
    last = forecast.now - horizon + 1  # later paths have not ended yet
    check, latest = range(forecast.first, forecast.now - held_out), range(forecast.now - held_out, last)
    if len(check) < held_out:
        needed = forecast.model.description["window"] + 2 * held_out
        raise InputError(
            f"The costs or products changed, and calibrating again needs {needed} periods. Give more, or --radius."
        )
    if len(latest) < 2:
        raise InputError("The history is too short to calibrate a radius for this lead time. Give more, or --radius 0.")

    def chunks(origins: range) -> list[tuple[Draws, Tensor]]:
        size = max(2, min(16, _VALUES_AT_ONCE // (horizon * len(forecast.sample))))
        return [forecast.past(origins[first : first + size], _SAMPLES) for first in range(0, len(origins), size)]

    def blocks(origins: range) -> np.ndarray:
        return np.array(origins) // (_WEEK if len(origins) >= 7 * _WEEK else horizon)

    recent = chunks(latest)
    scale = error_and_variance((draws, torch.where(y.isnan(), draws.center[:, 0], y)) for draws, y in recent)
    # The model is fitted to this very loss, so the top of the usual range is never the best.
    radii = path_of(order_method(rule.method, 0.0), rule.problem, scale, _PATH_POINTS + 1)[: _PATH_POINTS + 1]
    costs, criterion = _costs(rule, recent, radii, "Calibrating"), Criterion(adaptive=False, trials=16, caution=2)
    validation = ValidationCosts(np.array(radii), costs, np.zeros(len(costs)), blocks(latest), criterion)

    def solve(candidate: Any) -> np.ndarray:
        return _costs(rule, recent, [0.0, candidate.radius], "Checking")[:, 1] if candidate.radius else costs[:, 0]

    radius = choose_rule(validation, search(validation, rule.seed), rule.method, solve).candidate.radius
    assert isinstance(radius, float)
    nominal, robust = _costs(rule, chunks(check), [0.0, radius], "Checking").T
    backtest = [len(check), robust.mean(), nominal.mean(), *block_interval(robust - nominal, blocks(check))]
    sampled = {"series": len(forecast.sample)} if len(forecast.sample) < len(whole.whole) else {}
    return {"key": whole.key(), "radius": radius / share, "backtest": backtest, "track": forecast.track, **sampled}


def calibrated(forecast: TrackedForecast, rule: OrderRule) -> tuple[float, HeldOut]:
    """The radius and its check: the saved ones, unless the costs, method, products or tracking have changed."""
    description = forecast.model.description
    saved, can_redo = description.get("calibration"), forecast.now - forecast.first >= 2 * description["held_out"]
    if (
        saved is None
        or saved["key"] != rule.key()
        or (saved.get("track", forecast.track) != forecast.track and can_redo)
    ):
        saved = description["calibration"] = _calibrate(forecast, rule)
    periods, cost, nominal_cost, low, high = saved["backtest"]
    return saved["radius"], HeldOut(periods, cost, nominal_cost, (low, high), saved.get("series"))
