"""An ordering policy for stock that carries over, chosen by playing it through past periods with its own stock."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gdro_dist.apps.inventory.orders.planners import recent_quantile, seasonal_forecast
from gdro_dist.apps.inventory.orders.rule import OrderRule
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.apps.inventory.sales.history import Sales

_SCALES, _HOLDINGS = (1.0, 0.85, 1.15), (1.0, 0.6, 1.6, 2.5, 4.0)
_EXTRA_COVERS = np.linspace(-0.5, 2, 11)  # periods beyond the lead time and the period of arrival
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_NEAR_BEST = 0.01  # settings within this share of the least cost are averaged, since the very best is partly luck


@dataclass(frozen=True)
class OrderBlend:
    """A blend of three orders. The default is the model's alone, as it stands."""

    scale: float = 1.0  # of the model's demand
    holding: float = 1.0  # how many times a unit that is left over is paid for
    cover: float = 0.0  # the periods of seasonal demand that the cover rule orders up to
    cover_share: float = 0.0
    recent_share: float = 0.0  # of the rule that orders up to a quantile of recent demand

    def describe(self) -> str:
        if self == OrderBlend():
            return ""
        return (
            f"Each order is {1 - self.cover_share - self.recent_share:.0%} the model's, {self.cover_share:.0%} that "
            f"of a rule with {self.cover:.2g} periods of cover, and {self.recent_share:.0%} that of a quantile of "
            f"recent sales. The model's demand is multiplied by {self.scale:.2f}, and a leftover unit counts "
            f"{self.holding:.1f} times."
        )

    def adjusted(self, rule: OrderRule) -> OrderRule:
        problem = rule.problem.__copy__()
        problem.overage = rule.problem.overage * self.holding
        return replace(rule, problem=problem)

    def blend(self, model: Tensor, supply: Tensor, moment: "Moment") -> Tensor:
        """Orders [S], from the model's and the stock [H, S] that is held or due."""
        covered = (self.cover - torch.arange(len(moment.seasonal))).clamp(0, 1).to(model) @ moment.seasonal.to(model)
        shelf = supply[0].to(model)
        for wanted, arriving in zip(moment.seasonal.to(model), supply[1:].to(model)):
            shelf = (shelf - wanted).relu() + arriving
        # Sales that will be lost before the order arrives need no cover.
        position = shelf + moment.seasonal[: len(supply) - 1].sum(0).to(model)
        cover, recent = ((target.to(model) - position).relu() for target in (covered, moment.recent))
        return model + self.cover_share * (cover - model) + self.recent_share * (recent - model)


@dataclass(frozen=True)
class Moment:
    """What is known at one origin, and the demand [H·S] that followed, with NaN where it is not known."""

    cloud: Tensor  # [M, H·S]
    seasonal: Tensor  # [H + 2, S]
    recent: Tensor  # [S]
    demand: Tensor | None = None

    @classmethod
    def at(
        cls, history: Sales, origin: int, series: Tensor, rule: OrderRule, cloud: Tensor, demand: Tensor | None = None
    ) -> "Moment":
        horizon, columns = cloud.shape[1] // len(series), series.numpy()
        levels = (rule.problem.underage / (rule.problem.underage + rule.problem.overage)).expand(len(columns)).numpy()
        seasonal = seasonal_forecast(history, origin, columns, horizon + 2)
        recent = recent_quantile(history, origin, columns, horizon, levels)
        return cls(cloud, torch.from_numpy(seasonal), torch.from_numpy(recent), demand)


@dataclass(frozen=True)
class PlayedOrders:
    supplies: Tensor  # [N, H, S], the stock that each order met
    orders: Tensor  # [N, S]
    uncovered: Tensor  # [N, S], the realized demand that the order had to meet; NaN where it is not known
    costs: Tensor  # [N, S]

    @property
    def total(self) -> float:
        return float(self.costs.nansum())


def play(
    rule: OrderRule, policy: OrderBlend, moments: Sequence[Moment], carries: bool, extras: Tensor | None = None
) -> PlayedOrders:
    """Place the policy's order, plus `extras` [N, S], at each origin in turn. If stock `carries` over, it follows."""
    problem, steps = policy.adjusted(rule).problem, []
    supply = moments[0].cloud.mean(0).view(-1, len(rule.whole)) * carries
    supply[-1] = 0
    for row, moment in enumerate(moments):
        assert moment.demand is not None
        stocked = problem.with_supply(supply[None]) if isinstance(problem, Replenishment) else problem
        uses_model = policy.cover_share + policy.recent_share < 1
        model = stocked.exact_response(policy.scale * moment.cloud[None])[0] if uses_model else 0 * supply[0]
        order = policy.blend(model + (0 if extras is None else extras[row]), supply, moment)
        order = rule.placeable(rule.problem.project(order[None]))[0]
        demand = moment.demand.view_as(supply)
        known = torch.cat([demand[:-1].nan_to_num(), demand[-1:]]).view(1, 1, -1)
        steps.append((supply, order, stocked.uncovered(known)[0, 0]))
        if carries:
            supply = torch.cat([supply[:-1], supply[-1:] + order, torch.zeros_like(supply[:1])])
            supply[1] += (supply[0] - demand[0].nan_to_num()).relu()
            supply = supply[1:]
    supplies, orders, uncovered = map(torch.stack, zip(*steps))
    return PlayedOrders(supplies, orders, uncovered, rule.unit_costs(orders, uncovered))


def _near_best(settings: np.ndarray, costs: list[float]) -> np.ndarray:
    return settings[np.array(costs) <= (1 + _NEAR_BEST) * min(costs)].mean(0)


def tuned_cover(rule: OrderRule, moments: Sequence[Moment]) -> OrderBlend:
    covers = len(moments[0].seasonal) - 2 + _EXTRA_COVERS
    costs = [play(rule, OrderBlend(cover=cover, cover_share=1.0), moments, True).total for cover in covers]
    return OrderBlend(cover=float(_near_best(covers, costs)), cover_share=1.0)


def chosen_policy(rule: OrderRule, moments: Sequence[Moment]) -> OrderBlend:
    """Tune the model's order and the cover rule apart, each in both directions, and then their blend."""
    grid = np.array(list(itertools.product(_SCALES, _HOLDINGS)))
    costs = [play(rule, OrderBlend(*setting), moments, True).total for setting in grid]
    scale, holding = np.exp(_near_best(np.log(grid), costs))
    parts = float(scale), float(holding), tuned_cover(rule, moments).cover
    shares = np.array([pair for pair in itertools.product(_SHARES, repeat=2) if sum(pair) <= 1])
    costs = [play(rule, OrderBlend(*parts, *pair), moments, True).total for pair in shares]
    return OrderBlend(*parts, *map(float, _near_best(shares, costs)))
