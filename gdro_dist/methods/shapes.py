"""The shape of a transport ball: the unit in which it measures each coordinate's moves."""

import dataclasses
from typing import Annotated, Any

import torch
from torch import Tensor

from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.draws import Draws, Units
from gdro_dist.problems.support import check_support, notice_strays, within
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.checks import check_outcome_slopes

_NAMES = ("spread", "covariance")
_RIDGE = 1e-4  # of the identity, in the correlation: a cloud of few points has directions in which it does not vary
_MAX_CORRELATED = 2048


def check_slopes(batch: Batch) -> None:
    """For a method that moves the scenarios. A coordinate that the ball all but holds fixed is not probed further."""
    draws, reach = batch.draws, batch.draws.spread
    if draws.scale is not None:
        reach = torch.minimum(reach, 1e3 * batch.radius.sqrt()[:, None, None] * draws.scale)
    check_outcome_slopes(batch.problem, draws.scenarios, batch.nominal, reach)


def check_slopes_unless_few(batch: Batch) -> None:
    """For a method that can search outcomes of one or two numbers without slopes, and needs them for longer ones."""
    if batch.draws.scenarios.shape[2] > 2:
        check_slopes(batch)


def _check_scale(name: str, scale: Any) -> None:
    if isinstance(scale, str):
        is_usable = scale in _NAMES
    else:
        units = torch.atleast_1d(as_floats(scale, name))
        is_usable = bool(units.ndim <= 2 and (units.isfinite() & (units >= 0)).all() and (units > 0).any(-1).all())
    if not is_usable:
        raise InputError(
            "scale must be 'spread', 'covariance', or numbers of shape [D] or [B, D] that are at least 0 and "
            f"not all 0; got {scale!r}."
        )


Scale = Annotated[Any, _check_scale]
OutcomeSet = Annotated[Any, check_support]


def correlation_roots(draws: Draws) -> Tensor:
    """[B, 2, D, D]: the symmetric root of each cloud's correlation matrix, and its inverse."""
    if draws.scenarios.shape[2] > _MAX_CORRELATED:
        raise InputError(f"scale='covariance' takes outcomes of up to {_MAX_CORRELATED} numbers. Use 'spread'.")
    standard = ((draws.scenarios - draws.center) / draws.varying_spread()[0]).cpu().double()
    weights = 1 / standard.shape[1] if draws.weights is None else draws.weights.cpu().double()[..., None]
    values, vectors = torch.linalg.eigh(standard.mT @ (weights * standard))
    roots = (values.clamp(min=0) * (1 - _RIDGE) + _RIDGE).sqrt()[:, None]
    return torch.stack([(vectors * power) @ vectors.mT for power in (roots, 1 / roots)], 1).to(draws.scenarios)


def shaped(batch: Batch, scale: Any, support: Any = None) -> Batch:
    """The batch with the unit [B, 1, D] in which a ball of this `scale` measures each coordinate."""
    batch = dataclasses.replace(batch, problem=within(batch.problem, support))
    notice_strays(batch.problem, batch.draws.scenarios)
    if scale is None:
        return batch
    draws = batch.draws
    deviation, varies = draws.varying_spread()
    if isinstance(scale, str):
        units = deviation
    else:
        units = as_floats(scale, "scale").to(draws.center) if batch.scale is None else batch.scale.to(draws.center)
        count, _, size = draws.center.shape
        if units.shape not in ((), (1,), (size,), (1, size), (count, size)):
            raise InputError(f"scale has shape {list(units.shape)}. Give one number for each of {size} coordinates.")
        units = units.expand(count, size)[:, None]
    # The floor under a small spread is a share of the typical one, which now goes by the ball's units.
    spread = torch.maximum(deviation, 0.01 * units * Units(units).measured(deviation).mean(2, keepdim=True))
    shape: dict[str, Any] = {"scale": units, "spread": torch.where(varies.any(2, keepdim=True), spread, draws.spread)}
    shape["roots"] = correlation_roots(draws) if isinstance(scale, str) and scale == "covariance" else None
    return dataclasses.replace(batch, draws=dataclasses.replace(draws, **shape))
