"""The ladder of radii that a calibration solves."""

from collections.abc import Iterable

import numpy as np

from gdro_dist.data.splits import Chunk
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.base import RobustMethod
from gdro_dist.problems.base import DecisionProblem

_PATH_RANGE = 1000.0  # the largest radius on the path over the smallest that is not 0


def radius_path(largest: float, points: int, squared: bool) -> list[float]:
    """0, then a geometric ladder. A radius that is a length, not its square, needs less range."""
    span = _PATH_RANGE if squared else _PATH_RANGE**0.4
    return [0.0, *(float(f"{radius:.3g}") for radius in np.geomspace(largest / span, largest, points))]


def error_and_variance(pairs: Iterable[tuple[Chunk, Draws]]) -> tuple[float, float]:
    """The model's mean squared error and its own variance, over (chunk, draws) pairs: the data's scale."""
    errors, variances = [], []
    for chunk, draws in pairs:
        assert chunk.outcomes is not None
        errors += (chunk.outcomes - draws.center[:, 0].cpu()).square().sum(1).tolist()
        variances += draws.scenarios.var(1, correction=0).sum(1).tolist()
    return float(np.mean(errors)), float(np.mean(variances))


def path_of(
    method: RobustMethod,
    problem: DecisionProblem,
    scale: tuple[float, float],
    points: int,
    largest: float | None = None,
) -> list[float]:
    largest = largest or method.largest_radius(problem, *scale) or 1.0
    return radius_path(largest, points, squared=method.squared_radius)
