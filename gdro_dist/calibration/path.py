"""The ladder of radii that a calibration solves."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.draws import Draws, moments
from gdro_dist.methods.base import RobustMethod
from gdro_dist.problems.base import DecisionProblem

_PATH_RANGE = 1000.0  # the largest radius on the path over the smallest that is not 0


def radius_path(largest: float, points: int, squared: bool) -> list[float]:
    """0, then a geometric ladder. A radius that is a length, not its square, needs less range."""
    span = _PATH_RANGE if squared else _PATH_RANGE**0.4
    return [0.0, *(float(f"{radius:.3g}") for radius in np.geomspace(largest / span, largest, points))]


def error_and_variance(pairs: Iterable[tuple[Draws, Any]], scale: Any = None) -> tuple[float, float]:
    """The model's mean squared error and its own variance, over (draws, outcomes) pairs, in a ball's units."""
    errors, variances = [], []
    for draws, outcomes in pairs:
        center, spread = (each.cpu() for each in moments(draws.scenarios, draws.weights))
        if isinstance(scale, str):  # a coordinate that the model holds constant has no error in such units
            unit: Tensor | float = torch.where(draws.varying_spread()[1].cpu(), spread, torch.inf)
        else:
            unit = 1.0 if scale is None else as_floats(scale, "scale")
        unit = unit.mean(0) if isinstance(unit, Tensor) and unit.ndim == 2 else unit
        unit = unit.masked_fill(unit == 0, torch.inf) if isinstance(unit, Tensor) else unit
        misses = (outcomes.reshape(len(center), -1, center.shape[2]) - center) / unit
        errors += misses.square().sum(2).mean(1).tolist()
        variances += (spread / unit).square().sum((1, 2)).tolist()
    return float(np.nanmean(errors)), float(np.mean(variances))


def path_of(
    method: RobustMethod,
    problem: DecisionProblem,
    scale: tuple[float, float],
    points: int,
    largest: float | None = None,
) -> list[float]:
    largest = largest or method.largest_radius(problem, *scale) or 1.0
    return radius_path(largest, points, squared=method.squared_radius)
