"""Calibrating `gdro order`: its radius or policy is chosen on the latest periods, and checked on those before them."""

import warnings
from dataclasses import asdict, astuple, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.apps.inventory.orders.forecast import TrackedForecast
from gdro_dist.apps.inventory.orders.policy import Moment, OrderBlend, PlayedOrders, chosen_policy, play, tuned_cover
from gdro_dist.apps.inventory.orders.promises import OrderRisk, Promises
from gdro_dist.apps.inventory.orders.rule import OrderRule, order_method
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.calibration.choice import ValidationCosts
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.ladder import first_rungs
from gdro_dist.calibration.routine import Calibrator, error_and_variance, filled_in
from gdro_dist.core.errors import InputError, Notice
from gdro_dist.core.estimates import mean_interval
from gdro_dist.core.progress import progress
from gdro_dist.generators.draws import Draws, from_scenarios

_SERIES, _SAMPLES, _PATH_POINTS, _VALUES_AT_ONCE = 128, 256, 5, 2048
_WEEK, _POLICY_SERIES = 7, 640


@dataclass(frozen=True)
class HeldOut:
    """Mean costs per period, on periods that neither trained the model nor chose the rule that was played."""

    periods: int
    cost: float
    nominal_cost: float
    interval: tuple[float, float]  # 95%, for cost − nominal_cost
    series: int | None = None  # how many the costs are of, if that is a sample
    simple_cost: float | None = None  # of a tuned periods-of-cover rule where stock is known, or else a recent quantile
    simple_interval: tuple[float, float] | None = None  # 95%, for cost − simple_cost


def sample_of(values: np.ndarray, carries: bool = False) -> Tensor:
    """The series that calibrate: all, or some at even steps through their ranking by recent sales."""
    ranked = np.argsort(values[-200:].sum(0), kind="stable")
    count = _POLICY_SERIES if carries else _SERIES
    places = ((np.arange(count) + 0.5) * len(ranked) / count).astype(int)
    return torch.from_numpy(np.unique(ranked[places]))


@dataclass(frozen=True)
class Calibrated:
    radius: float
    policy: OrderBlend = OrderBlend()
    promises: Promises | None = None
    check: HeldOut | None = None


@dataclass(frozen=True)
class _Span:
    """Some past origins of the sampled series."""

    rule: OrderRule
    origins: range
    draws: list[Draws]
    moments: list[Moment]

    @classmethod
    def of(cls, forecast: TrackedForecast, rule: OrderRule, origins: range) -> "_Span":
        size = max(2, min(16, _VALUES_AT_ONCE // (forecast.model.horizon * len(forecast.sample))))
        chunks = [forecast.past(origins[first : first + size], _SAMPLES) for first in range(0, len(origins), size)]
        pairs = (pair for draws, demand in chunks for pair in zip(draws.scenarios, demand))
        history, series = forecast.model.history, forecast.sample
        moments = [Moment.at(history, origin, series, rule, *pair) for origin, pair in zip(origins, pairs)]
        return cls(rule, origins, [draws for draws, _ in chunks], moments)

    def blocks(self) -> np.ndarray:
        horizon = len(self.moments[0].seasonal) - 2
        return np.array(self.origins) // (_WEEK if len(self.origins) >= 7 * _WEEK else horizon)

    def played(self, policy: OrderBlend, radii: list[float]) -> list[PlayedOrders]:
        """At each radius, from 0. What a radius adds to an order stays on the shelf until it sells."""
        rule, paths = policy.adjusted(self.rule), []
        plain = play(self.rule, policy, self.moments, rule.carries)
        if not any(radii):
            return [plain] * len(radii)
        with progress("Calibrating", len(self.draws), "groups of periods") as tick:
            for draws, supply in zip(self.draws, plain.supplies.split([len(part.seeds) for part in self.draws])):
                paths.append(torch.stack(_meeting(rule, supply).path(scaled(draws, policy.scale), radii)))
                tick()
        orders = torch.cat(paths, 1)
        return [plain, *(play(self.rule, policy, self.moments, rule.carries, path - orders[0]) for path in orders[1:])]

    def costs(self, policy: OrderBlend, radii: list[float]) -> np.ndarray:
        """[periods, radii]. A product whose demand is not known costs nothing."""
        return torch.stack([result.costs.nansum(1) for result in self.played(policy, radii)], 1).double().numpy()


def _meeting(rule: OrderRule, supply: Tensor) -> OrderRule:
    return replace(rule, problem=rule.problem.with_supply(supply)) if isinstance(rule.problem, Replenishment) else rule


def scaled(draws: Draws, by: float) -> Draws:
    if by == 1:
        return draws
    return replace(from_scenarios(by * draws.scenarios, range(len(draws.seeds)), 0), seeds=draws.seeds)


def _radius(span: _Span, policy: OrderBlend) -> float:
    rule, demands = span.rule, torch.stack([moment.demand for moment in span.moments])  # type: ignore[misc]
    pairs = zip(span.draws, demands.split([len(part.seeds) for part in span.draws]))
    scale = error_and_variance((draws, filled_in(y, draws)) for draws, y in pairs)
    # The model is fitted to this very loss, so the top of the usual range is never the best.
    method, criterion = order_method(rule.method, 0.0), Criterion(adaptive=False, trials=16, caution=2)
    rungs = first_rungs(method, rule.problem, scale, _PATH_POINTS + 1, None)[: _PATH_POINTS + 1]

    def solve(radii: list[float]) -> ValidationCosts:
        costs = span.costs(policy, radii)
        return ValidationCosts(np.array(radii), costs, np.zeros(len(costs)), span.blocks(), criterion)

    calibrator = Calibrator(rule.method, method, rungs, rule.seed, can_grow=False).climbed(solve)
    with warnings.catch_warnings(action="ignore", category=Notice):  # the command says itself what was chosen
        radius = calibrator.choice(span.costs(policy, [0.0, calibrator.winner.radius])[:, 1]).candidate.radius  # type: ignore[list-item]
    assert isinstance(radius, float)
    return radius


def _promises(span: _Span, policy: OrderBlend, radius: float) -> Promises:
    played = span.played(policy, [0.0, radius])[1]
    steps = zip(played.supplies, played.orders, span.moments)
    risks = [
        _meeting(span.rule, supply[None]).risk(order, policy.scale * now.cloud[None]) for supply, order, now in steps
    ]
    risk = OrderRisk(*map(np.concatenate, zip(*map(astuple, risks))))
    ran_out = (played.uncovered > played.orders).numpy().ravel()
    return Promises.fitted(risk, played.costs.double().numpy().ravel(), ran_out)


def _calibrate(forecast: TrackedForecast, whole: OrderRule) -> dict[str, Any]:
    held_out, horizon = forecast.model.description["held_out"], forecast.model.horizon
    rule, share = whole.of(forecast.sample, forecast.model.history.values[-200:].mean(0))
    middle, last = forecast.now - held_out, forecast.now - horizon + 1  # later paths have not ended yet
    if middle - forecast.first < held_out:
        needed = forecast.model.description["window"] + 2 * held_out
        raise InputError(
            f"The costs or products changed, and calibrating again needs {needed} periods. Give more, or --radius."
        )
    if last - middle < 2:
        raise InputError("The history is too short to calibrate a radius for this lead time. Give more, or --radius 0.")
    check, latest = (_Span.of(forecast, rule, days) for days in (range(forecast.first, middle), range(middle, last)))
    both = _Span(rule, range(forecast.first, last), check.draws + latest.draws, check.moments + latest.moments)
    policy = chosen_policy(rule, latest.moments) if rule.carries else OrderBlend()
    # A policy is tuned in both directions already, so a radius on top of it could only repeat that.
    radius = 0.0 if rule.carries else _radius(latest, policy)
    simple = tuned_cover(rule, latest.moments) if rule.carries else OrderBlend(recent_share=1.0)
    nominal, robust = check.costs(OrderBlend(), [0.0])[:, 0], check.costs(policy, [0.0, radius])[:, 1]
    if horizon > 1 and not rule.carries:  # the shelf is empty by then, so the rule is for one period
        series, history = forecast.sample, forecast.model.history
        for row, (origin, moment) in enumerate(zip(check.origins, check.moments)):
            single = Moment.at(history, origin, series, rule, moment.cloud[:, : len(series)])
            check.moments[row] = replace(moment, recent=single.recent, seasonal=0 * moment.seasonal)
    planner = check.costs(simple, [0.0])[:, 0]
    record = {"key": whole.key(), "radius": radius / share, "track": forecast.track}
    interval = mean_interval(robust - nominal, check.blocks(), is_ordered=True)
    record["backtest"] = [len(robust), robust.mean(), nominal.mean(), *interval]
    record["simple"] = [planner.mean(), *mean_interval(robust - planner, check.blocks(), is_ordered=True)]
    record |= {"series": len(forecast.sample)} if len(forecast.sample) < len(whole.whole) else {}
    policy = chosen_policy(rule, both.moments) if rule.carries else policy
    record |= {"carries": rule.carries, "policy": asdict(policy)}
    return record | {"promises": asdict(_promises(both, policy, radius))}


def calibrated(forecast: TrackedForecast, rule: OrderRule, name: str = "calibration") -> Calibrated:
    """The saved calibration of that name, unless the costs, method, products or tracking have changed."""
    description = forecast.model.description
    saved, can_redo = description.get(name), forecast.now - forecast.first >= 2 * description["held_out"]
    fits = saved and saved["key"] == rule.key() and saved.get("carries", rule.carries) == rule.carries
    if not (saved and fits) or (can_redo and saved.get("track", forecast.track) != forecast.track):
        saved = description[name] = _calibrate(forecast, rule)
        description["format_version"] = 3
    (periods, cost, nominal_cost, low, high), simple = saved["backtest"], saved.get("simple")
    planner = (simple[0], tuple(simple[1:])) if simple else ()
    check = HeldOut(periods, cost, nominal_cost, (low, high), saved.get("series"), *planner)
    promises = Promises(**saved["promises"]) if "promises" in saved else None
    return Calibrated(saved["radius"], OrderBlend(**saved.get("policy", {})), promises, check)
