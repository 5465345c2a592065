"""The generator of demand paths, for lead times, sold-out periods and features that are known ahead.

One small network gives a quantile function for each series and coming period. A Gaussian copula joins them: a
factor that all series share in a period, and one that a series keeps over its path.
"""

import copy
import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn

from gdro_dist.apps.inventory.models import demand
from gdro_dist.apps.inventory.models.path_inputs import CALENDAR, SEASONAL, PathInputs
from gdro_dist.generators.training import Training, best_epoch

_HIDDEN, _STEPS = 64, 50
TRAINING = Training(epochs=60, patience=20, batch_size=256, learning_rate=6e-3, weight_decay=0.1)
# The noise on the inputs, and the share of examples that hide their series. A short history would be memorised.
_SHORT, _NOISE_IF_SHORT, _NOISE_IF_LONG = 400, (0.7, 1.0), (0.45, 0.3)
_CHECKED_PAIRS = 12_000


def censored_score(knots: Tensor, sales: Tensor, sold_out: Tensor) -> Tensor:
    """The quantile-weighted pinball loss [...] of knots [..., K], where sold-out sales only bound demand from below.

    Such an outcome's weight is shared between the sales and infinity, by where the forecast itself puts the rest
    of the law (Portnoy, 2003).
    """
    scores, error = demand.knot_scores(knots), sales[..., None] - knots
    levels = torch.special.ndtr(scores)
    passed = torch.special.ndtr(scores[0] + demand.knots_passed(knots.detach(), sales) * (scores[1] - scores[0]))
    passed = torch.where(sales > 0, passed, 0.0)[..., None]
    share = torch.where(sold_out[..., None], ((levels - passed) / (1 - passed)).clamp(0, 1), 1.0)
    return ((levels * error + share * (-error).relu()) * (-scores.square() / 8).exp()).mean(-1)


class PathDecoder(nn.Module):
    """(noise [M, H + S + H·S], knots [H·S, K]) -> demand [M, H·S]."""

    shares: Tensor

    def __init__(self, horizon: int, shares: Tensor) -> None:
        super().__init__()
        self.horizon = horizon
        self.register_buffer("shares", torch.cat([shares, 1 - shares.sum(0, keepdim=True)]).sqrt())

    def forward(self, noise: Tensor, knots: Tensor) -> Tensor:
        common, kept, separate = noise.split([self.horizon, len(knots) // self.horizon, len(knots)], 1)
        score = self.shares[0] * common[:, :, None] + self.shares[1] * kept[:, None]
        return demand.read_quantiles(knots.T, score.flatten(1) + self.shares[2] * separate)


class PathModel(demand.QuantileEnsemble):
    shares: Tensor

    def __init__(self, series: int, inputs: int, horizon: int, features: int) -> None:
        super().__init__(series, inputs, _HIDDEN)
        self.horizon, self.effects = horizon, slice(SEASONAL, SEASONAL + CALENDAR + 3 * features)
        self.own_effects = nn.Parameter(torch.zeros(demand.MEMBERS, demand.EMBEDDING + 1, self.effects.stop - SEASONAL))
        self.trust = nn.Parameter(torch.zeros(demand.MEMBERS, SEASONAL, 1))
        self.register_buffer("shares", torch.zeros(2))  # of the copula's variance: the period's, and the series'

    def _relative(self, inputs: Tensor, embedding: Tensor, jitter: float = 0.0) -> Tensor:
        """Increasing knots [members, N, H, K], in units of the scale."""
        flat, embedding = inputs.flatten(0, 1), embedding.repeat_interleave(inputs.shape[1], 1)
        knots = self.unseasoned(flat, embedding, jitter)
        # Seasons and features multiply the forecast, each series in its own way, so a short history can teach them.
        loadings = nn.functional.pad(embedding, (0, 1), value=1.0) @ self.own_effects
        first_trust = torch.tensor([0.45, 0.45, 0.3, 0.2, 0.05, 0.05, 0.1, 0.1])[:, None]
        effects = 0.3 * (loadings * flat[:, self.effects]).sum(-1, keepdim=True)
        season = flat[:, :SEASONAL] @ (self.trust + first_trust) + effects
        return (season.clamp(-4, 3).exp() * knots).unflatten(1, inputs.shape[:2])

    @torch.no_grad()
    def knots(self, inputs: PathInputs, origins: Tensor, series: Tensor) -> Tensor:
        """[N, H, K] in sales units, for pairs of an origin and a series [N]."""
        parts = []
        for dates, columns in zip(origins.split(4096), series.split(4096)):
            values, scale = inputs(dates, columns, self.levels)
            parts.append(self._relative(values, self.embedding[:, columns]).mean(0) * scale[:, None, None])
        return torch.cat(parts)

    def _targets(self, inputs: PathInputs, origins: Tensor, series: Tensor, end: int) -> tuple[Tensor, Tensor, Tensor]:
        """The sales [N, H], whether they were sold out, and whether they count at all."""
        history, periods = inputs.history, origins[:, None] + inputs.ahead
        place = periods.clamp(max=end - 1), series[:, None]
        return history.sales[place], ~history.known[place], history.launched[place] & (periods < end)

    def fit(self, inputs: PathInputs, end: int, stop_from: int, tick: Callable[[], None]) -> None:
        """Train on the periods before `end`, and keep the epoch that does best on those from `stop_from` on."""
        history, total = inputs.history, len(inputs.history.sales)
        seen = history.known[:end]
        levels = (history.sales[:end] * seen).sum(0) / seen.sum(0).clamp(min=1)
        self.levels = torch.where(levels > 0, levels, 0.1 * levels[levels > 0].min() if levels.any() else 1.0)
        # Costs are in units, so large series matter more; but not so much more that the small ones go unlearned.
        chances, first = self.levels.sqrt(), min(inputs.window // 2, end - 1)
        input_noise, forgetting = _NOISE_IF_SHORT if end < _SHORT else _NOISE_IF_LONG
        recency = torch.linspace(-0.7, 0, end - first).exp()

        def score(model: PathModel, batch: tuple[Tensor, ...], series: Tensor, jitter: float) -> Tensor:
            values, scale, sales, sold_out, counts = batch
            embedding = model.embedding[:, series] * (torch.rand(len(series), 1) > forgetting * bool(jitter))
            knots = model._relative(values, embedding, jitter) * scale[:, None, None]
            knots = knots if jitter else knots.mean(0)
            counts = counts & (~sold_out | bool(jitter))
            return (censored_score(knots, sales, sold_out) * counts / self.levels[series, None].sqrt()).mean()

        count = min(_CHECKED_PAIRS // self.horizon, 2 * (total - stop_from) * len(levels))
        checked = torch.randint(stop_from, total, (count,)), torch.multinomial(chances, count, replacement=True)
        held_out = (*inputs(*checked, self.levels), *self._targets(inputs, *checked, total))
        rate, decay, size = TRAINING.learning_rate, TRAINING.weight_decay, TRAINING.batch_size
        optimizer = torch.optim.AdamW(self.parameters(), rate, weight_decay=decay, fused=True)
        smooth, steps = copy.deepcopy(self).requires_grad_(False), itertools.count(3)

        def epoch() -> None:
            origins = first + torch.multinomial(recency, _STEPS * size, replacement=True)
            series = torch.multinomial(chances, _STEPS * size, replacement=True)
            parts = (*inputs(origins, series, self.levels), *self._targets(inputs, origins, series, end), series)
            for *batch, weight in zip(*(part.split(size) for part in parts)):
                optimizer.zero_grad()
                (score(self, tuple(batch), weight, input_noise) / chances.mean()).backward()
                optimizer.step()
                smooth.follow(self, next(steps))
            tick()

        self.load_state_dict(best_epoch(smooth, epoch, lambda: score(smooth, held_out, checked[1], 0.0), TRAINING))
        self._fit_copula(inputs, first, end)

    def _fit_copula(self, inputs: PathInputs, first: int, total: int) -> None:
        """From the normal scores of the largest series, whose counts are least coarse."""
        series, origins = self.levels.argsort(descending=True)[:100], torch.arange(max(first, total - 150), total)
        pairs = origins.repeat_interleave(len(series)), series.repeat(len(origins))
        sales, sold_out, counts = self._targets(inputs, *pairs, total)
        scores = demand.knots_passed(self.knots(inputs, *pairs), sales).masked_fill(sold_out | ~counts, torch.nan)
        scores = (scores - scores.nanmean()).view(len(origins), len(series), -1)
        scores = scores / scores.square().nanmean().sqrt()

        def correlation(axis: int) -> Tensor:
            count = (~scores.isnan()).sum(axis)
            products = scores.nansum(axis).square() - scores.square().nansum(axis)
            return (products.sum() / (count * (count - 1)).sum()).nan_to_num().clamp(0, 0.48)

        self.shares = torch.stack([correlation(1), correlation(2)])

    def decoder_of(self, series: Tensor, horizon: int) -> tuple[nn.Module, int]:
        return PathDecoder(horizon, self.shares), horizon + len(series) * (1 + horizon)
