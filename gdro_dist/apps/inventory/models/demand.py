"""The default demand generator: one small network for all series, and a Gaussian copula between them.

A context is a window [W, S + 2]: sales of S series, and the calendar of the period after each row
(weekday 0-6, and position in the longer cycle, 0-1). The encoder maps each series' window to the knots
of a quantile function. The decoder reads that function at a normal score made of a few common factors
and the series' own noise.
"""

import copy
import itertools
import math

import torch
from torch import Tensor, nn

from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.training import Pairs, TrainableModel, Training, best_epoch, can_fuse

CALENDAR_COLUMNS = 2
KNOTS, KNOT_STEP = 17, 0.4  # normal scores from −3.2 to 3.2
_FACTORS, EMBEDDING, MEMBERS, _HARMONICS, _RECENT = 3, 8, 4, 4, 7
_CALENDAR_FEATURES = 7 + 2 * _HARMONICS
_STEPS_PER_EPOCH = 50
_JITTER, _ENOUGH_EXAMPLES, _SCARCITY_POWER = 0.3, 2500, 0.5
_MAX_DAYS = 512  # how many of the latest training periods fit the copula
_MAX_SCORES = 2_000_000


def rows_at_once(series: int) -> int:
    """How many periods to pass through a network together, so that memory does not grow with the series."""
    return max(1, min(16, 32_000 // max(series, 1)))


def knots_passed(knots: Tensor, outcomes: Tensor) -> Tensor:
    """Where outcomes [...] lie among their knots [..., K], from 0 to K − 1."""
    return ((outcomes[..., None] - knots[..., :-1]) / knots.diff(dim=-1).clamp(min=1e-20)).clamp(0, 1).sum(-1)


def knot_scores(like: Tensor) -> Tensor:
    return (torch.arange(KNOTS, device=like.device).to(like.dtype) - KNOTS // 2) * KNOT_STEP


def _same_weekday(values: Tensor, week: int) -> Tensor:
    """The mean [..., 1] of the entries whole weeks before the end of values [..., W], shrunk where erratic."""
    length = values.shape[-1]
    mean = values[..., length % week :: week].sum(-1, keepdim=True) / max(length // week, 1)
    return mean / (1 + 4 * values.square().mean(-1, keepdim=True).square())


def shared_features(contexts: Tensor, levels: Tensor, week: int = 7) -> tuple[Tensor, Tensor]:
    """What all series of a period share, [B, F], and which rows of its window were closed, [B, W]."""
    sales = contexts[..., :-CALENDAR_COLUMNS]
    # An intermittent series says little about the market, and one sale of it would look like a boom.
    voices = (sales > 0).to(sales).mean(1) ** 4 + 1e-9
    relative = (sales @ (voices / voices.sum(1, keepdim=True) / levels)[..., None])[..., 0]
    typical = relative.median(1, keepdim=True).values
    closed = (relative < 0.05 * typical) & (len(levels) > 2)
    closed &= ~closed.roll(week, 1) | (closed.shape[1] < 2 * week)  # a weekly closing day is a pattern, not a gap
    market = torch.where(closed, typical, relative)
    market = market / market.mean(1, keepdim=True).clamp(min=0.05) - 1
    weekday, cycle = contexts[:, -1, -CALENDAR_COLUMNS:].unbind(1)
    angles = 2 * math.pi * cycle[:, None] * torch.arange(1, _HARMONICS + 1).to(cycle)
    weekdays = (weekday[:, None] == torch.arange(7).to(weekday)).to(cycle)
    recent = nn.functional.pad(market[:, -_RECENT:], (max(_RECENT - market.shape[1], 0), 0))
    calendar = weekdays, angles.sin() / 2, angles.cos() / 2
    return torch.cat([*calendar, recent.clamp(max=4), _same_weekday(market, week)], 1), closed


def series_features(windows: Tensor, closed: Tensor, levels: Tensor, week: int = 7) -> tuple[Tensor, Tensor]:
    """Unit-free features [..., W + 5] of windows [..., W], and the scale [..., 1] that they were divided by."""
    open_days = (~closed).to(windows)
    mean = (windows * open_days).sum(-1, keepdim=True) / open_days.sum(-1, keepdim=True).clamp(min=1)
    scale = torch.maximum(mean, 0.05 * levels[..., None])
    shape = (torch.where(closed, mean, windows) / scale - 1).clamp(max=8)
    summary = [
        (scale / levels[..., None]).log(),
        shape.std(-1, correction=0, keepdim=True),
        shape[..., -_RECENT:].mean(-1, keepdim=True),
        (windows[..., -1:] == 0).to(windows),
        _same_weekday(shape, week),
    ]
    return torch.cat([shape, *summary], -1), scale


class QuantileEnsemble(nn.Module):
    """A few small networks that are trained side by side, with an embedding and a usual level for each series."""

    levels: Tensor

    def __init__(self, series: int, inputs: int, hidden: int) -> None:
        super().__init__()
        shapes = [(inputs + EMBEDDING, hidden), (hidden, hidden), (hidden, KNOTS)]
        self.weights = nn.ParameterList(torch.randn(MEMBERS, a, b) / (3 * a) ** 0.5 for a, b in shapes)
        self.biases = nn.ParameterList(torch.zeros(MEMBERS, 1, b) for _, b in shapes)
        self.embedding = nn.Parameter(torch.zeros(MEMBERS, series, EMBEDDING))
        self.register_buffer("levels", torch.ones(series))

    def unseasoned(self, features: Tensor, embedding: Tensor, jitter: float) -> Tensor:
        """Increasing knots [members, N, K] around 1, for features [N, F]."""
        hidden = torch.cat([features.expand(MEMBERS, -1, -1), embedding], -1)
        if jitter:  # relative noise on the inputs, against overfitting
            hidden = hidden * (1 + jitter * torch.randn_like(hidden))
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases)):
            hidden = torch.baddbmm(bias, hidden if layer == 0 else nn.functional.silu(hidden), weight)
        climb = (0.2 * nn.functional.softplus(hidden)).cumsum(-1)
        return 1 + hidden[..., :1] + climb - climb[..., KNOTS // 2, None]

    def follow(self, other: nn.Module, steps: int) -> None:
        """Keep a running average of the weights of `other`, which has taken about so many steps."""
        for average, current in zip(self.parameters(), other.parameters()):
            average.lerp_(current.detach(), max(0.005, 3 / steps))

    def take_series(self, rows: Tensor, levels: Tensor) -> None:
        """Serve another list of series: each one's old position, or −1 and a level for a new one."""
        self.embedding = nn.Parameter(self.embedding[:, rows] * (rows >= 0)[:, None])
        self.levels = torch.where(rows >= 0, self.levels[rows], levels)


class QuantileEncoder(QuantileEnsemble):
    """Contexts -> quantile knots [B, S, K] in sales units: the mean of the ensemble's."""

    week = 7  # periods; fewer for a shop that trades on some weekdays only

    def __init__(self, series: int, window: int, hidden: int) -> None:
        super().__init__(series, window + 5 + _CALENDAR_FEATURES + _RECENT + 1, hidden)
        self.own_calendar = nn.Parameter(torch.zeros(MEMBERS, EMBEDDING, _CALENDAR_FEATURES))
        self.calendar = slice(window + 5, window + 5 + _CALENDAR_FEATURES)
        self.trust = nn.Parameter(torch.zeros(MEMBERS, 2, 1))
        self.seasonal = [window + 4, -1]  # where the series' and the market's weekday effects are among the features

    def quantiles(self, features: Tensor, embedding: Tensor, jitter: float = 0.0) -> Tensor:
        """Increasing knots [members, N, K], in units of the window's scale."""
        knots = self.unseasoned(features, embedding, jitter)
        # The network corrects a seasonal forecast, so that a short history need not teach it the weekdays.
        season = (1 + features[:, self.seasonal] @ (self.trust + 0.45)).clamp(min=0.02)
        # Each series may have a week and a month of its own, such as a rush after pay day.
        season = season * (1 + 0.3 * (embedding @ self.own_calendar * features[:, self.calendar]).sum(-1, keepdim=True))
        return season * knots

    def forward(self, contexts: Tensor) -> Tensor:
        shared, closed = shared_features(contexts, self.levels, self.week)
        series, scale = series_features(contexts[..., :-CALENDAR_COLUMNS].mT, closed[:, None], self.levels, self.week)
        features = torch.cat([series, shared[:, None].expand(-1, series.shape[1], -1)], -1)
        knots = self.quantiles(features.flatten(0, 1), self.embedding.repeat(1, len(contexts), 1))
        return knots.mean(0).view(*series.shape[:2], KNOTS) * scale


class CopulaDecoder(nn.Module):
    """(noise [M, factors + S], knots [S, K]) -> demand [M, S] ≥ 0.

    `adjustment` bends each quantile function in units of its own spread. Training leaves it at zero; it
    is there so that an adversary on the weights can reshape each series, not only their dependence.
    """

    def __init__(self, series: int) -> None:
        super().__init__()
        self.loadings = nn.Parameter(torch.zeros(_FACTORS, series))
        self.adjustment = nn.Parameter(torch.zeros(series, KNOTS))

    def forward(self, noise: Tensor, knots: Tensor) -> Tensor:
        common, separate = noise[:, :_FACTORS], noise[:, _FACTORS:]
        score = (common @ self.loadings + separate) * (1 + self.loadings.square().sum(0)).rsqrt()
        spread = (knots[:, -1:] - knots[:, :1]).mean() / (KNOTS * KNOT_STEP)
        table = (knots + spread * self.adjustment).T
        return read_quantiles(table, score)


def read_quantiles(table: Tensor, score: Tensor) -> Tensor:
    """Demand [M, D] ≥ 0 at normal scores [M, D], from knots [K, D]."""
    place = score / KNOT_STEP + KNOTS // 2
    left = place.detach().nan_to_num().floor().clamp(0, KNOTS - 2)
    index = left.long()
    return (table.gather(0, index) + (place - left) * table.diff(dim=0).gather(0, index)).relu()


class DemandModel(TrainableModel):
    def __init__(self, series: int, window: int, hidden: int) -> None:
        super().__init__()
        self.encoder, self.decoder = QuantileEncoder(series, window, hidden), CopulaDecoder(series)

    def prepare(self, contexts: Tensor, outcomes: Tensor) -> None:
        self.encoder.levels = usual_levels(outcomes.nan_to_num())

    def loss(self, contexts: Tensor, outcomes: Tensor) -> Tensor:
        return _quantile_score(self.encoder(contexts), outcomes[..., None], self.encoder.levels[:, None])

    def fit(self, train: Pairs, validation: Pairs, settings: Training) -> None:
        """Steps on random (period, series) pairs, so that the work does not grow with the number of series."""
        contexts, outcomes = train
        self.prepare(*train)
        encoder, levels = self.encoder, self.encoder.levels
        parts = [shared_features(part, levels, encoder.week) for part in contexts.split(4 * rows_at_once(len(levels)))]
        shared, closed = (torch.cat(part) for part in zip(*parts))
        optimizer = torch.optim.AdamW(
            encoder.parameters(), settings.learning_rate, weight_decay=settings.weight_decay, fused=can_fuse(outcomes)
        )
        smooth = copy.deepcopy(self).requires_grad_(False)  # a running average of the weights
        held_out = [part[:: max(1, validation[1].numel() // 10_000)] for part in validation]
        recency = torch.linspace(-0.7, 0, len(outcomes)).exp()

        # A few hundred examples would be memorised within one epoch, and the quantiles would be far too narrow.
        scarcity = max(1.0, _ENOUGH_EXAMPLES / outcomes.numel()) ** _SCARCITY_POWER
        steps, jitter = itertools.count(1), _JITTER * scarcity

        def epoch() -> None:
            for step in itertools.islice(steps, _STEPS_PER_EPOCH):
                days = torch.multinomial(recency, settings.batch_size, replacement=True)
                series = torch.randint(len(levels), days.shape)
                days, series = days.to(levels.device), series.to(levels.device)
                history, scale = series_features(contexts[days, :, series], closed[days], levels[series], encoder.week)
                # Dropping the embedding now and then teaches the network to serve a series it never saw.
                known = torch.rand(len(days), 1, device=history.device) > 0.1
                features = torch.cat([history, shared[days]], 1)
                knots = encoder.quantiles(features, encoder.embedding[:, series] * known, jitter)
                optimizer.zero_grad()
                _quantile_score(knots * scale, outcomes[days, series, None], levels[series, None]).backward()
                optimizer.step()
                smooth.encoder.follow(encoder, step + 2)

        self.load_state_dict(best_epoch(smooth, epoch, lambda: smooth.loss(*held_out), settings))
        days = int(min(_MAX_DAYS, max(64, _MAX_SCORES // len(levels))))
        self._fit_copula(contexts[-days:], outcomes[-days:], closed[-days:, -1].roll(-1))

    @torch.no_grad()
    def _normal_scores(self, contexts: Tensor, outcomes: Tensor) -> Tensor:
        """Where each outcome [N, S] fell in its predicted law, as a standardized normal score."""
        size = rows_at_once(outcomes.shape[1])
        parts = zip(contexts.split(size), outcomes.split(size))
        passed = torch.cat([knots_passed(self.encoder(windows), sales) for windows, sales in parts])
        passed = torch.where(passed.isnan(), passed.nanmean(0).nan_to_num(), passed)
        return (passed - passed.mean(0)) / passed.std(0, correction=0).clamp(min=1e-6)

    @torch.no_grad()
    def _fit_copula(self, contexts: Tensor, outcomes: Tensor, closed: Tensor) -> None:
        """The leading principal components of the scores, less what sampling noise alone would give."""
        scores = self._normal_scores(contexts, outcomes.masked_fill(closed[:, None], torch.nan))[~closed]
        _, singular, directions = torch.linalg.svd(scores / len(scores) ** 0.5, full_matrices=False)
        kept = min(_FACTORS, len(singular) - 1)
        noise = singular[kept:].square().sum() / (scores.shape[1] - kept) * (1 + scores.shape[1] / len(scores))
        shares = directions[:kept] * (singular[:kept, None].square() - noise).clamp(min=0).sqrt()
        self.decoder.loadings[:kept] = shares / (1 - shares.square().sum(0)).clamp(min=0.02).sqrt()

    @torch.no_grad()
    def generator(self, contexts: Tensor, outcomes: Tensor) -> TorchGenerator:
        """A pair's latent is the posterior mean of the common factors, with no noise of the series' own."""
        contexts, outcomes, loadings = contexts[-64:].clone(), outcomes[-64:].clone(), self.decoder.loadings
        scores = self._normal_scores(contexts, outcomes) * (1 + loadings.square().sum(0)).sqrt()
        common = torch.linalg.solve(torch.eye(_FACTORS) + loadings @ loadings.T, loadings @ scores.T).T
        pairs = torch.cat([common, torch.zeros_like(outcomes)], 1), contexts, outcomes
        return TorchGenerator(self.decoder, _FACTORS + outcomes.shape[1], encoder=self.encoder, training_pairs=pairs)

    def decoder_of(self, series: Tensor, horizon: int = 1) -> tuple[nn.Module, int]:
        """The decoder for these series alone, and its latent size."""
        decoder = CopulaDecoder(len(series))
        decoder.loadings = nn.Parameter(self.decoder.loadings[:, series])
        return decoder, _FACTORS + len(series)

    def take_series(self, rows: Tensor, levels: Tensor) -> None:
        self.encoder.take_series(rows, levels)
        self.decoder.loadings = nn.Parameter(self.decoder.loadings[:, rows] * (rows >= 0))


def usual_levels(sales: Tensor) -> Tensor:
    """Each series' mean [S] since its first sale. One that never sold gets a small share of the others'."""
    means = sales.sum(0) / (sales.cumsum(0) > 0).sum(0).clamp(min=1)
    return torch.where(means > 0, means, 0.1 * means[means > 0].min() if means.any() else 1.0)


def _quantile_score(knots: Tensor, outcomes: Tensor, levels: Tensor) -> Tensor:
    """The quantile-weighted CRPS, a proper scoring rule: pinball loss at each knot, in units of the level."""
    scores = knot_scores(knots)
    error = torch.where(outcomes.isnan(), 0.0, outcomes.nan_to_num() - knots) / levels  # NaN: not yet launched
    return ((torch.special.ndtr(scores) * error + (-error).relu()) * (-scores.square() / 8).exp()).mean()
