"""Heads: families that move the frozen model's outcomes, and so need nothing of it but draws.

A head is G′(z) = Π(G(z) + move(G(z))), where Π projects onto the support. The move is linear in a few features of the
outcome, so the head's best step is a least-squares fit.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.base import probabilities
from gdro_dist.adversaries.families import Family
from gdro_dist.adversaries.ramps import Hats, knot_count, orthonormal, quantile_knots, ramps, regression_on
from gdro_dist.core.errors import Count, check_settings
from gdro_dist.core.tensors import PerContext, tiny
from gdro_dist.generators.draws import Draws

Parameters = dict[str, Tensor]
_TIE_BREAK = 1e-4  # in standard deviations
_RAMPS_PER_INDEX = 16
_TABLE_KNOTS = knot_count(512)  # a table is the whole law, so there is nothing to overfit
_TAIL_KNOTS = 0.2  # the share of the knots, at each end, that the first move stretches


class Regression(PerContext, ABC):
    """Least squares on a head's features, for one set of draws. Fields are [B, M, D]."""

    @abstractmethod
    def stretch(self) -> tuple[Parameters, Tensor]:
        """The parameters and the field that pull both tails of each coordinate outwards."""

    @abstractmethod
    def fit(self, target: Tensor, slopes: Tensor) -> tuple[Parameters, Tensor]:
        """The parameters and the field nearest to `target`. The loss's `slopes` show which features matter."""


class Head(Family):
    """Its parameters give a field, which has no units. Multiplying them all multiplies the field."""

    @abstractmethod
    def field(self, parameters: Parameters, draws: Draws) -> Tensor:
        """[B, M, D]."""

    @abstractmethod
    def regression(self, draws: Draws) -> Regression: ...

    def generate(self, parameters: Parameters, draws: Draws) -> Tensor:
        field = self.field(parameters, draws)
        if draws.roots is not None:  # a ball in the covariance moves correlated coordinates together
            field = field @ (draws.roots[:, 0] @ draws.roots[:, 0])
        return torch.addcmul(draws.scenarios, draws.unit, field)


def _standardised(draws: Draws) -> Tensor:
    return (draws.scenarios - draws.center) / draws.spread


@dataclass(frozen=True)
class Affine(Head):
    """Shift each coordinate of the nominal samples, and stretch it about its mean.

    >>> found = gd.solve(problem, scenarios, method=gd.GDRO(1.0, family=gd.Affine()))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    def initial(self, draws: Draws) -> Parameters:
        return {"shift": torch.zeros_like(draws.center), "stretch": torch.zeros_like(draws.center)}

    def field(self, parameters: Parameters, draws: Draws) -> Tensor:
        return torch.addcmul(parameters["shift"], parameters["stretch"], _standardised(draws))

    def regression(self, draws: Draws) -> Regression:
        weights, standard = probabilities(draws.scenarios, draws.weights)[:, None], _standardised(draws)
        mean = weights @ standard
        centred = (standard - mean) * ~draws.is_point  # type: ignore[operator]
        return _LineRegression(weights, mean, centred, (weights @ centred.square()).clamp(min=tiny(mean)))


@dataclass
class _LineRegression(Regression):
    weights: Tensor  # [B, 1, M]
    mean: Tensor  # [B, 1, D], of the standardised draws
    centred: Tensor  # [B, M, D]
    variance: Tensor  # [B, 1, D]

    def _line(self, level: Tensor, slope: Tensor) -> tuple[Parameters, Tensor]:
        return {"shift": level - slope * self.mean, "stretch": slope}, torch.addcmul(level, slope, self.centred)

    def stretch(self) -> tuple[Parameters, Tensor]:
        return self._line(torch.zeros_like(self.mean), self.variance.sqrt())

    def fit(self, target: Tensor, slopes: Tensor) -> tuple[Parameters, Tensor]:
        return self._line(self.weights @ target, self.weights @ (target * self.centred) / self.variance)


@dataclass(frozen=True)
class _Features(PerContext):
    standard: Tensor  # [B, M, D], the standardised draws, with no two values equal
    hats: Hats


@dataclass(frozen=True)
class Residual(Head):
    """Each coordinate moves by a piecewise linear function of itself, and of a few indices of the whole outcome.

    The first suits a loss that adds over coordinates. The indices follow the directions in which the loss's slopes vary
    most, such as a portfolio's return or a pooled demand. Draws that are equal, as at a floor or in a point forecast,
    are told apart by noise, so that only some of them need move.

    hidden: the number of features that mix coordinates. Each index takes up to 16.

    >>> found = gd.solve(problem, scenarios, method=gd.GDRO(1.0, family=gd.Residual(hidden=8)))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    hidden: Count = 32

    def __post_init__(self) -> None:
        check_settings(self)

    def tie_order(self, draws: Draws) -> Tensor:
        """It is spread evenly over the draws, so that any share of them is met closely."""
        sequence, odd = _kronecker_sequence(*draws.scenarios.shape[1:], draws.scenarios.device)
        offsets = (draws.seeds[:, None, None] % 2**24 * odd % 2**24).to(draws.scenarios.dtype) / 2**24
        return (offsets + sequence).frac_()

    def prepare(self, draws: Draws) -> Draws:
        standard = _standardised(draws).add_(self.tie_order(draws), alpha=_TIE_BREAK)
        knots = draws.knots
        if knots is None:
            count = _TABLE_KNOTS if draws.is_table else knot_count(standard.shape[1])
            knots = quantile_knots(standard, draws.weights, count)
        return replace(draws, knots=knots, features=_Features(standard, Hats.at(standard, knots)))

    def initial(self, draws: Draws) -> Parameters:
        assert draws.knots is not None
        (count, knots, size), zeros = draws.knots.shape, draws.knots.new_zeros
        indices = min(-(-self.hidden // _RAMPS_PER_INDEX), size)
        each = min(self.hidden // indices, _RAMPS_PER_INDEX, knots - 1)
        return {
            "heights": zeros(count, knots, size),
            "directions": zeros(count, size, indices),
            "index_knots": zeros(count, each + 1, indices),
            "rises": zeros(count, indices * each, size),
        }

    def field(self, parameters: Parameters, draws: Draws) -> Tensor:
        # Directions and knots that are multiplied alike give the same ramps.
        indices = (parameters["directions"].mT @ draws.features.standard.mT).mT
        mixed = ramps(indices.detach(), parameters["index_knots"].detach())
        return mixed.mT @ parameters["rises"] + draws.features.hats(parameters["heights"])

    def regression(self, draws: Draws) -> Regression:
        start, weights = self.initial(draws), probabilities(draws.scenarios, draws.weights)
        inverse_gram = draws.features.hats.inverse_gram(weights, start["heights"].shape[1])
        shape = start["directions"].shape
        directions = torch.randn(shape[1:], generator=torch.Generator().manual_seed(0)).to(weights).expand(shape)
        zero = torch.zeros_like(draws.scenarios)
        return _RampRegression(draws, weights, inverse_gram, directions, zero, zero, start)


def is_head(family: Family | None) -> bool:
    """A user's subclass may generate in another way, so it is a family like any other of theirs."""
    return type(family) in (Affine, Residual)


@functools.lru_cache(maxsize=8)
def _kronecker_sequence(samples: int, size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The fractions of i · α [M, D] for irrational steps α, and odd numbers [D] that spread a seed over the columns."""
    columns = torch.arange(size)
    steps = (4.0 * columns.double() + 2).sqrt()
    with torch.inference_mode(False):
        return (torch.arange(samples)[:, None] * steps).frac().float().to(device), (2 * columns**2 + 1).to(device)


@dataclass
class _RampRegression(Regression):
    """Backfitting: the indices' ramps are fitted to what the last own functions leave, and those to the rest."""

    draws: Draws
    weights: Tensor  # [B, M]
    inverse_gram: Tensor
    directions: Tensor  # [B, D, I]
    own: Tensor  # [B, M, D], the own functions' part of the last field
    whole: Tensor  # [B, M, D], the last field
    zeros: Parameters

    def take(self, index: Tensor | slice) -> "_RampRegression":
        return replace(super().take(index), zeros={name: zero[index] for name, zero in self.zeros.items()})

    def stretch(self) -> tuple[Parameters, Tensor]:
        heights = torch.zeros_like(self.zeros["heights"])
        tail = max(int(_TAIL_KNOTS * heights.shape[1]), 1)
        heights[:, :tail], heights[:, -tail:] = -1, 1
        self.own = self.whole = self.draws.features.hats(heights).contiguous()
        return self.zeros | {"heights": heights}, self.whole

    def _turn_towards(self, slopes: Tensor) -> None:
        """Two steps of subspace iteration towards the principal axes of the slopes, in standardised units."""
        units = self.draws.spread.mT / self.draws.spread.amax(2, keepdim=True)
        centred = slopes - self.weights[:, None] @ slopes
        for _ in range(2):
            along = (units * self.directions).mT @ centred.mT * self.weights[:, None]
            turned = units * (along @ centred).mT
            turned /= turned.abs().amax((1, 2), keepdim=True).clamp(min=tiny(turned))
            self.directions = orthonormal(turned + _TIE_BREAK * self.directions)

    def fit(self, target: Tensor, slopes: Tensor) -> tuple[Parameters, Tensor]:
        features = self.draws.features
        self._turn_towards(slopes)
        indices = (self.directions.mT @ features.standard.mT).mT
        index_knots = quantile_knots(indices, self.draws.weights, self.zeros["index_knots"].shape[1])
        mixed = ramps(indices, index_knots)

        overlap, size = ((self.whole * other).sum((1, 2), keepdim=True) for other in (target, self.whole))
        left = torch.addcmul(target, self.own, overlap / size.clamp(min=tiny(size)), value=-1)
        rises = regression_on(mixed, left, self.weights)
        shared = mixed.mT @ rises
        rest = target - shared
        level = self.weights[:, None] @ rest  # taken out, so that the ridge does not shrink it
        heights = features.hats.heights_for(rest.sub_(level), self.weights, self.inverse_gram) + level
        self.own = features.hats(heights).contiguous()
        self.whole = shared.add_(self.own)
        parameters = {"heights": heights, "directions": self.directions, "index_knots": index_knots, "rises": rises}
        return parameters, self.whole
