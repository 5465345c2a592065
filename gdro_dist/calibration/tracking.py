"""Correcting a frozen model's cloud from its recent errors, where contexts come in time order.

Each error is measured in its own context's nominal spread. Exponential averages of it and of its variance give a
shift and a stretch, at three half-lives, per coordinate or pooled. Each period uses whichever of those six, or
none, has had the lowest discounted CRPS. This reads no loss and no decision, so solves stay independent.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from gdro_dist.calibration.clock import Clock
from gdro_dist.core.precision import wide
from gdro_dist.generators.draws import Draws

_HALF_LIVES = (3.0, 10.0, 40.0)  # in periods; a variance's is twice as long
_SCORE_HALF_LIFE = 20.0
_CLIP = 6.0
_LEAD = 0.02  # the share by which a correction must beat the model as it is
QUANTILES = 32  # that stand for a cloud in the CRPS
_LEVELS = (torch.arange(QUANTILES, dtype=torch.float64) + 0.5) / QUANTILES


def _quantiles(cloud: Tensor, weights: Tensor | None) -> Tensor:
    """[levels, D] of a cloud [M, D]."""
    ranked, order = cloud.T.contiguous().sort(1)
    if weights is None:
        return ranked[:, (_LEVELS * len(cloud)).long()].T
    places = torch.searchsorted(weights[order].cumsum(1), _LEVELS.expand(len(ranked), -1).contiguous())
    return ranked.gather(1, places.clamp(max=len(cloud) - 1)).T


_RATES = 1 - 0.5 ** (1 / torch.tensor(_HALF_LIVES * 2, dtype=torch.float64))[:, None]


@dataclass
class Tracker:
    """A row for each half-life per coordinate, and then for each pooled."""

    mean: Tensor = field(default_factory=lambda: torch.zeros_like(_RATES))
    variance: Tensor = field(default_factory=lambda: torch.ones_like(_RATES))
    scores: Tensor = field(default_factory=lambda: torch.zeros(1 + len(_RATES), dtype=torch.float64))

    def _candidates(self, size: int) -> Tensor:
        """[7, 2, D]: shifts and stretches, the first of which changes nothing."""
        moving = torch.stack([self.mean, self.variance.sqrt()], 1).expand(-1, -1, size)
        return torch.cat([torch.tensor([[[0.0], [1.0]]]).to(moving).expand(-1, -1, size), moving])

    def forecast(self, size: int) -> tuple[Tensor, Tensor]:
        """The next decision's shift, in nominal standard deviations, and stretch [2, D]; and all the candidates."""
        candidates = self._candidates(size)
        return candidates[(self.scores * torch.tensor([1 - _LEAD, *[1] * len(_RATES)])).argmin()], candidates

    def learn(self, quantiles: Tensor, error: Tensor, candidates: Tensor) -> None:
        """From one context's `standardised` cloud and outcome, and the candidates as they were at its decision."""
        seen = error.isfinite()
        if not seen.any():
            return
        # An outlier is clipped, but around where each average now stands, so that a lasting change is followed.
        error, pooled = error.nan_to_num(), slice(len(_HALF_LIVES), None)
        reach = _CLIP * self.variance.sqrt().clamp(min=1)
        lowest, highest = (self.mean - reach).amin(0), (self.mean + reach).amax(0)
        plausible = error.clamp(lowest.clamp(max=-_CLIP), highest.clamp(min=_CLIP))
        misses = (plausible - candidates[:, :1] - candidates[:, 1:] * quantiles)[..., seen]
        crps = (misses * _LEVELS[:, None] + (-misses).relu()).mean((1, 2))
        self.scores = 0.5 ** (1 / _SCORE_HALF_LIFE) * self.scores + crps
        surprise = (error - self.mean).clamp(-reach, reach)
        steps, squares = surprise * seen, (surprise.square() - self.variance) * seen
        for change in (steps, squares):
            change[pooled] = change[pooled].sum(1, keepdim=True) / seen.sum()
        self.mean = self.mean + _RATES * steps
        self.variance = self.variance + (1 - (1 - _RATES).sqrt()) * squares

    def replay(self, quantiles: Tensor, errors: Tensor, clock: Clock) -> Tensor:
        """The states [B, 2, D]. Each reads only the errors that were known by then."""
        forecasts = clock.replay(
            lambda _: self.forecast(errors.shape[1]), lambda row, made: self.learn(quantiles[row], errors[row], made[1])
        )
        return torch.stack([state for state, _ in forecasts])


def standardised(draws: Draws, outcomes: Tensor) -> tuple[Tensor, Tensor]:
    """Each cloud's quantiles [B, L, D] and its outcome [B, D], in nominal standard deviations. NaN is unobserved."""
    center, spread = (wide(unit) for unit in draws.standard_units())
    weights = [None] * len(center) if draws.weights is None else wide(draws.weights)
    quantiles = wide(torch.stack(list(map(_quantiles, draws.scenarios.cpu(), weights))))
    return (quantiles - center) / spread, (wide(outcomes).view(len(center), -1) - center[:, 0]) / spread[:, 0]
