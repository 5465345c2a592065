"""What the path model sees of a history: recent sales, last year's, the market, the calendar and known features.

An origin t is a moment at which periods 0 to t − 1 are known. Nothing here reads sales from t on.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.core.tensors import per_row

_RECENT, _HARMONICS = 7, 3
_HALF_LIVES = (0.04, 0.08, 0.16, 0.4)  # as shares of the window


@dataclass(frozen=True)
class PathHistory:
    sales: Tensor  # [T, S]
    known: Tensor  # [T, S]: the sales were the demand, since the product was launched and not sold out
    launched: Tensor  # [T, S]
    calendar: Tensor  # [T + H, 3]: the weekday, and the places in the month and in the year
    features: list[Tensor]  # each [T + H, S or 1]
    groups: Tensor  # [S], the same for one product in all its stores
    week: int  # periods; 1 if they are not days
    year: int


def _pooled(history: PathHistory, groups: Tensor) -> Tensor:
    """Each group's level [T, G], as a chain index: a series counts only while it is known, against its own past."""
    sales, known = history.sales, history.known.to(history.sales)
    count = int(groups.max()) + 1
    index, usual = torch.ones(len(sales), count), torch.zeros(2, sales.shape[1])
    keep, level = 0.5 ** (4 / history.year), torch.ones(count)
    for period, (sold, seen) in enumerate(zip(sales, known)):
        rate = usual[0] / usual[1].clamp(min=1e-9)  # per unit of the index
        counted = seen * (usual[1] > 0)
        # The largest series must not drown the rest.
        weight = counted * (rate + 1e-9 * rate.max() + 1e-30) ** -0.3
        sums = torch.zeros(2, count).index_add_(1, groups, torch.stack([sold, rate]) * weight)
        level = index[period] = torch.where(sums[1] > 0, sums[0] / sums[1].clamp(min=1e-30), level).clamp(0.02, 50)
        usual = keep * usual + seen * torch.stack([sold, level[groups]])
    return index


class PathInputs:
    def __init__(self, history: PathHistory, window: int, horizon: int) -> None:
        self.history, self.window, self.horizon = history, window, horizon
        self.market = _pooled(history, torch.zeros_like(history.groups))
        self.pooled = _pooled(history, history.groups)
        ages = torch.arange(window - 1, -1, -1.0)
        self.decays = torch.stack([0.5 ** (ages / max(share * window, 0.5)) for share in _HALF_LIVES] + [ages**0], 1)
        self.offsets, self.ahead = torch.arange(-window, 0), torch.arange(horizon)

    def _gather(self, values: Tensor, periods: Tensor, columns: Tensor) -> Tensor:
        columns = columns if values.shape[1] > 1 else torch.zeros_like(columns)
        return values[periods.clamp(0, len(values) - 1), columns.view(-1, *[1] * (periods.ndim - 1))]

    def _means(self, values: Tensor, weights: Tensor, prior: Tensor | float, strength: float = 0.02) -> Tensor:
        return ((values * weights) @ self.decays + strength * prior) / (weights @ self.decays + strength)

    def _yearly(
        self, values: Tensor, columns: Tensor, origins: Tensor, known: Tensor | None, prior: Tensor | float
    ) -> Tensor:
        """[N, H, 3]: how earlier years went from the weeks before the origin to the target and to its surroundings."""
        history, span = self.history, max(self.history.week, 2 if self.history.year > 12 else 1)
        around = torch.arange(-span, span + 1)
        totals = torch.zeros(len(origins), self.horizon, 4)
        for years in (1, 2):
            then = origins - years * history.year
            before, near = then[:, None] + self.offsets, then[:, None, None] + self.ahead[:, None] + around
            weights = [(periods >= 0) & (periods < per_row(origins, periods)) for periods in (before, near)]
            if known is not None:
                weights = [w & self._gather(known, periods, columns) for w, periods in zip(weights, (before, near))]
            past, close = self._gather(values, before, columns), self._gather(values, near, columns)
            recent = weights[0] * self.decays[:, 2]
            base = ((past * recent).sum(1) / recent.sum(1).clamp(min=1e-6))[:, None]
            usable = (recent.sum(1) > 0.3 * self.decays[:, 2].sum())[:, None] & weights[1][..., span]
            wide = (close * weights[1]).sum(2) / weights[1].sum(2).clamp(min=1)
            parts = base.expand_as(wide), close[..., span], wide, torch.ones_like(wide)
            totals += torch.stack(parts, 2) * usable[..., None]
        base, target, wide, count = totals.unbind(2)
        ratios = [((total + prior) / (base + prior)).log().clamp(-2.5, 2.5) for total in (target, wide)]
        return torch.stack([*ratios, count.clamp(max=1)], 2)

    def __call__(self, origins: Tensor, series: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Inputs [N, H, F] for pairs of an origin and a series [N], and the scale [N] that sales were divided by.

        The first `SEASONAL` inputs are log ratios that a forecast may simply be multiplied by.
        """
        history, level = self.history, levels[series][:, None]
        past, ahead = origins[:, None] + self.offsets, origins[:, None] + self.ahead
        sales, market = self._gather(history.sales, past, series), self._gather(self.market, past, series)
        launched = self._gather(history.launched, past, series) & (past >= 0)
        # A day on which nearly nothing sold anywhere was a closed one.
        is_open = (market > 0.08 * market.median(1, keepdim=True).values) | (history.sales.shape[1] < 3)
        known = (self._gather(history.known, past, series) & launched & is_open).float()
        rough = self._means(sales, launched.float(), level)
        means = torch.maximum(self._means(sales, known, rough), rough)
        scale = torch.maximum(means[:, 2:].mean(1, keepdim=True), 0.1 * level)
        shape = (torch.where(known > 0, sales, torch.maximum(sales, means[:, 2:3])) / scale - 1).clamp(max=8)
        market_means = self._means(market, is_open.float(), 1.0)
        group = self._means(self._gather(self.pooled, past, history.groups[series]), is_open.float(), 1.0)
        # The series against the market: a level from which the season has been taken out.
        adjusted = (self._means(sales, known, rough) / self._means(market, known, market_means)) * market_means[:, 2:3]
        per_series = [
            shape[:, -max(_RECENT, 2 * history.week) :],
            1 - known[:, -3:],
            means / scale - 1,
            (adjusted / scale - 1).clamp(max=8),
            self._means((sales == 0).float(), known, 0.5)[:, 1::2],
            self._means(1 - known, torch.ones_like(known), 0.0)[:, 1::3],
            self._means(shape.abs(), known, 0.5)[:, 2::2],
            (scale / level).log(),
            (scale + 0.05).log().clamp(max=5) / 3 * (sales == sales.round()).all(1, keepdim=True),  # counts have a size
            (market_means[:, :4] / market_means[:, 4:]).log(),
            (market[:, -2:] * is_open[:, -2:] / market_means[:, 2:3] - is_open[:, -2:].float()).clamp(max=3),
            (group[:, :3] / group[:, 4:]).log(),
        ]
        same = ((ahead[:, :, None] - past[:, None]) % history.week == 0) * self.decays[:, 3] * (history.week > 1)
        swings = (shape - shape.mean(1, keepdim=True), known), (market / market_means[:, 4:] - 1, is_open)
        weekly = []
        for values, weights in swings:
            weekly.append((same * (weights * values)[:, None]).sum(2) / ((same * weights[:, None]).sum(2) + 0.5))
        yearly = [
            self._yearly(self.market, series, origins, None, 0.01),
            self._yearly(self.pooled, history.groups[series], origins, None, 0.3),
            self._yearly(history.sales, series, origins, history.known, level + 0.3 * scale),
        ]
        weekday, month, year = history.calendar[ahead].unbind(2)
        angles = 2 * math.pi * (month if history.week > 1 else year)[..., None] * torch.arange(1, _HARMONICS + 1)
        per_target = [
            torch.stack([(1 + ratio).clamp(min=0.05).log() for ratio in weekly], 2),
            *(season[..., :2] for season in yearly),
            (weekday[..., None] == torch.arange(7)).float() * (history.week > 1),
            angles.sin() / 2,
            angles.cos() / 2,
            *(self._feature(values, past, ahead, series) for values in history.features),
            *(season[..., 2:] for season in yearly[::2]),
            torch.eye(self.horizon).expand(len(origins), -1, -1),
        ]
        return torch.cat([*per_target, torch.cat(per_series, 1)[:, None].expand(-1, self.horizon, -1)], 2), scale[:, 0]

    def _feature(self, values: Tensor, past: Tensor, ahead: Tensor, series: Tensor) -> Tensor:
        """[N, H, 3]: the target's value against the window's and the latest, and the latest against the window's."""
        before, then = self._gather(values, past, series), self._gather(values, ahead, series)
        usual, latest = before.mean(1, keepdim=True), before[:, -1:]
        return torch.stack([then - usual, then - latest, (latest - usual).expand_as(then)], 2).clamp(-4, 4)


SEASONAL = 8
CALENDAR = 7 + 2 * _HARMONICS  # inputs after the seasonal ones, followed by three for each feature
