"""The nominal model's samples, as methods and adversaries get them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError
from gdro_dist.core.support import Support
from gdro_dist.core.tensors import PerContext
from gdro_dist.generators.contexts import Records
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import Stream, stream

_EVEN_DRAWS = 2048


@dataclass(frozen=True)
class Needs:
    """What a solve needs of the model, beyond one set of draws. An actor serves all but the model itself."""

    weights: bool = False
    support: bool = False
    fresh: int = 0  # further sets of as many draws, which the audit is made on
    source: bool = False  # the model itself, to draw more from

    def __or__(self, other: "Needs") -> "Needs":
        flags = {name: getattr(self, name) or getattr(other, name) for name in ("weights", "support", "source")}
        return Needs(**flags, fresh=max(self.fresh, other.fresh))


def sets_needed(wanted: int, samples: int, has_even_latents: bool) -> int:
    """Of fresh draws. Those that are evenly spread estimate a mean as well as many more random ones."""
    return min(wanted, -(-_EVEN_DRAWS // samples)) if has_even_latents else wanted


def _turned(points: Tensor, matrix: Tensor | None) -> Tensor:
    return points if matrix is None else (points.flatten(1, -2) @ matrix).view_as(points)


@dataclass(frozen=True)
class Units(PerContext):
    """The units in which a ball measures a move. Moves and outcomes are [B, ..., D]."""

    scale: Tensor | None = None  # [B, 1, D]; 0 holds a coordinate fixed
    root: Tensor | None = None  # [B, D, D], the symmetric root of a correlation matrix, for a ball that is turned
    inverse_root: Tensor | None = None

    def _scale(self, like: Tensor) -> Tensor:
        assert self.scale is not None
        return self.scale if like.ndim == 3 else self.scale[:, None]

    def measured(self, outcomes: Tensor) -> Tensor:
        """From the outcomes' units to the ball's."""
        if self.scale is not None:
            outcomes = outcomes * torch.where((scale := self._scale(outcomes)) > 0, 1 / scale, 0.0)
        return _turned(outcomes, self.inverse_root)

    def displacement(self, moves: Tensor) -> Tensor:
        """From the ball's units to the outcomes'."""
        moves = _turned(moves, self.root)
        return moves if self.scale is None else moves * self._scale(moves)

    def steepest(self, slopes: Tensor) -> Tensor:
        """A gradient in the outcomes, as one in the ball's units."""
        return _turned(slopes if self.scale is None else slopes * self._scale(slopes), self.root)


@dataclass(frozen=True)
class Draws(PerContext):
    """The nominal model's samples for a batch of contexts. A Family makes its scenarios from them.

    center: [B, 1, D], the mean of the cloud that the adversary is fitted on.
    spread: [B, 1, D], its standard deviation, made positive.
    seeds: [B], for a method's own randomness.
    latents: [B, M, L], for a TorchGenerator.
    encodings: [B, ...], the contexts as its encoder gave them.
    generator: the model, if it is one.
    fresh: as many independent samples, for the audit. They may have a `fresh` in turn.
    weights: [B, M], the scenarios' probabilities; None is uniform.
    scale: [B, 1, D], the unit in which the ball measures each coordinate.
    correction: [B, 2, D]: tracking turned the model's y into correction[0] + correction[1] · y.
    outcome_shape: of one outcome, where that is not [D].
    records: the contexts as the user gave them, where they have names.
    roots: [B, 2, D, D]: for a ball in the covariance, the correlation's root and its inverse.
    is_point: [B, 1, D], the coordinates that the model holds constant.
    features: [B, ...], whatever a Family's `prepare` computes once.
    knots: [B, K, D], of the Residual family, from the cloud that it is fitted on.
    support: the model's own.
    witness: [B, 8, D], a generator's outcomes for fixed latents, which it is known by.
    has_even_latents: the model's only noise is a few latents, which Sobol's sequence covers evenly.
    is_table: these scenarios are the whole law, and no more can be drawn.
    source: a `Source` of more draws, for a problem with chance constraints.

    >>> class Shift(gd.Family):
    ...     def initial(self, draws):
    ...         return {"shift": torch.zeros_like(draws.center)}
    ...     def generate(self, parameters, draws):
    ...         return draws.scenarios + draws.spread * parameters["shift"]
    >>> gd.solve(problem, scenarios, method=gd.GDRO(1.0, family=Shift())).divergence.round(decimals=1)
    tensor([1.])
    """

    scenarios: Tensor  # [B, M, D]
    center: Tensor
    spread: Tensor
    seeds: Tensor
    contexts: Tensor | None = None  # [B, ...]
    latents: Tensor | None = None
    encodings: Tensor | None = None
    generator: TorchGenerator | None = None
    fresh: "Draws | None" = None
    weights: Tensor | None = None
    scale: Tensor | None = None
    correction: Tensor | None = None
    outcome_shape: tuple[int, ...] | None = None
    records: Records | None = None
    roots: Tensor | None = None
    is_point: Tensor | None = None
    features: Any = None
    knots: Tensor | None = None
    support: Support = Support()
    witness: Tensor | None = None
    has_even_latents: bool = False
    is_table: bool = True
    source: Any = None

    @property
    def fresh_sets(self) -> list["Draws"]:
        return [] if self.fresh is None else [self.fresh, *self.fresh.fresh_sets]

    def audit_sets(self, wanted: int) -> list["Draws"]:
        """The first of the fresh sets, for a method that wants so many."""
        return self.fresh_sets[: sets_needed(wanted, self.scenarios.shape[1], self.has_even_latents)]

    @property
    def units(self) -> Units:
        return Units(self.scale, *(() if self.roots is None else self.roots.unbind(1)))

    @property
    def holds_some_fixed(self) -> bool:
        return self.scale is not None and bool((self.scale == 0).any())

    def normal(self, count: int, size: int) -> Tensor:
        """Each context's own standard normal draws [B, count, size]."""
        rows = [np.random.default_rng(seed).standard_normal((count, size)) for seed in self.seeds.tolist()]
        return torch.from_numpy(np.stack(rows)).to(self.scenarios)

    def decode(self, latents: Tensor, weights: dict[str, Tensor] | None = None) -> Tensor:
        """The generator's scenarios [B, M, D] for other latents or weights, with the same noise and tracking."""
        assert self.generator is not None and self.encodings is not None
        outcomes = self.generator.decode(latents, self.encodings, weights, self.seeds)
        if self.correction is None:
            return outcomes
        return torch.addcmul(self.correction[:, :1], self.correction[:, 1:], outcomes)

    def corrected(self, correction: Tensor, support: Support) -> "Draws":
        """These draws and the fresh ones, after tracking's `correction`, which carries none of them off the support."""
        moved = torch.addcmul(correction[:, :1], correction[:, 1:], self.scenarios)
        fresh = self.fresh and self.fresh.corrected(correction, support)
        return replace(self, scenarios=support.hold(moved, self.scenarios), correction=correction, fresh=fresh)

    def without_latents(self) -> "Draws":
        """For a solve that never runs the model."""
        return replace(self, latents=None, encodings=None, fresh=self.fresh and self.fresh.without_latents())

    def mean(self, values: Tensor) -> Tensor:
        """The expectation [B] of values [B, M]."""
        return values.mean(1) if self.weights is None else (values * self.weights).sum(1)

    def standard_units(self) -> tuple[Tensor, Tensor]:
        """The cloud's own mean and standard deviation, each [B, 1, D], in which tracking measures errors."""
        center, spread = moments(self.scenarios, self.weights)
        return center, torch.where(spread > 0, spread, self.spread)

    def varying_spread(self) -> tuple[Tensor, Tensor]:
        """The spread with no floor, and where it varies, each [B, 1, D]. A constant coordinate gets a tiny unit."""
        spread = moments(self.scenarios, self.weights)[1]
        varies = spread > 8 * torch.finfo(spread.dtype).eps * self.center.abs()
        return torch.where(varies, spread, 1e-3 * self.spread), varies

    def measured(self, outcomes: Tensor) -> Tensor:
        """Outcomes in the ball's units."""
        return self.units.measured(outcomes)

    def distance(self, first: Tensor, second: Tensor) -> Tensor:
        """The mean squared distance [B] between two clouds, point by point, as the ball measures it."""
        return self.mean(self.measured(first - second).square().sum(2))

    @property
    def ball_unit(self) -> Tensor:
        """[B]: the cloud's mean spread, in the ball's units."""
        return Units(self.scale).measured(self.spread).mean((1, 2))

    @property
    def unit(self) -> Tensor:
        """[B, 1, D or 1]: a move of the cloud's own size that the ball prices alike in every coordinate."""
        unit = self.ball_unit[:, None, None]
        return unit if self.scale is None else unit * self.scale

    def moved(self, device: str, model: Any) -> "Draws":
        """To another process, which has the model or has none."""
        generator = model if isinstance(model, TorchGenerator) else None
        tensors: dict[str, Any] = {k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor | Support)}
        if generator is not None and generator.is_noisy is None and self.latents is not None:
            generator.inspect(tensors["latents"][0], tensors["encodings"][0])  # another process made these draws
        tensors["source"] = self.source and replace(self.source, model=model)
        return replace(self, **tensors, generator=generator, fresh=self.fresh and self.fresh.moved(device, generator))

    def size_in_bytes(self) -> int:
        size = sum(value.nbytes for value in vars(self).values() if isinstance(value, Tensor))
        return size if self.fresh is None else size + self.fresh.size_in_bytes()


def moments(scenarios: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation, each [B, 1, D]."""
    if weights is None:
        offsets = scenarios - scenarios[:, :1]  # so that a constant has no spread at all
        mean = offsets.mean(1, keepdim=True)
        return scenarios[:, :1] + mean, (offsets - mean).square().mean(1, keepdim=True).sqrt()
    center = weights[:, None] @ scenarios
    return center, (weights[:, None] @ (scenarios - center).square()).sqrt()


def seeds_of(ids: Sequence[int], seed: int, purpose: Stream) -> Tensor:
    return torch.tensor([int(stream(seed, context_id, purpose).integers(2**62)) for context_id in ids])


def check_finite(scenarios: Tensor, ids: Sequence[int]) -> None:
    if len(broken := (0 * scenarios).sum((1, 2)).isnan().nonzero()):
        raise InputError(
            f"The nominal model gave NaN or infinity for context {ids[int(broken[0])]}. "
            "Check that context's values and the model's weights."
        )


def from_scenarios(
    scenarios: Tensor,
    ids: Sequence[int],
    seed: int,
    contexts: Tensor | None = None,
    weights: Tensor | None = None,
) -> Draws:
    """Draws of scenarios [B, M, ...]."""
    shape = None if scenarios.ndim == 3 else tuple(scenarios.shape[2:])
    scenarios = scenarios.reshape(*scenarios.shape[:2], -1)
    check_finite(scenarios, ids)
    weights = None if weights is None else weights.to(scenarios)
    center, spread = moments(scenarios, weights)
    typical, size = spread.mean(2, keepdim=True), scenarios.abs().amax((1, 2), keepdim=True)
    rounding = 8 * torch.finfo(scenarios.dtype).eps
    typical = torch.where(typical > rounding * size, typical, torch.where(size > 0, size, 1.0))
    seeds, spread = seeds_of(ids, seed, Stream.METHOD).to(scenarios.device), torch.maximum(spread, 0.01 * typical)
    contexts = None if contexts is None else contexts.to(scenarios.device)
    is_point = (scenarios - scenarios[:, :1]).abs().sum(1, keepdim=True) == 0
    return Draws(scenarios, center, spread, seeds, contexts, weights=weights, outcome_shape=shape, is_point=is_point)
