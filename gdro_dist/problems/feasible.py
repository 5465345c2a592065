"""Feasible sets. Each is called on decisions [B, K] and returns their Euclidean projections."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_positive
from gdro_dist.tensors import as_floats, tiny


@dataclass(frozen=True)
class Box:
    """lower ≤ w ≤ upper, with scalars or one bound per coordinate."""

    lower: Any = -math.inf
    upper: Any = math.inf

    def __post_init__(self) -> None:
        if not (as_floats(self.lower, "lower") <= as_floats(self.upper, "upper")).all():
            raise InputError(f"A Box needs lower <= upper, got {self.lower!r} and {self.upper!r}.")

    def __call__(self, decision: Tensor) -> Tensor:
        return decision.clamp(*(as_floats(bound, "a bound").to(decision) for bound in (self.lower, self.upper)))


@dataclass(frozen=True)
class Ball:
    """‖w − center‖ ≤ radius."""

    radius: float = 1.0
    center: Any = 0.0

    def __post_init__(self) -> None:
        require_positive("A Ball's radius", self.radius)

    def __call__(self, decision: Tensor) -> Tensor:
        center = as_floats(self.center, "center").to(decision)
        return center + onto_ball(decision - center, self.radius)


@dataclass(frozen=True)
class Simplex:
    """w ≥ 0 and Σ w = total."""

    total: float = 1.0

    def __post_init__(self) -> None:
        require_positive("A Simplex's total", self.total)

    def __call__(self, decision: Tensor) -> Tensor:
        unit = torch.ones_like(decision[0])
        return (decision - simplex_threshold(decision, unit, self.total)).clamp(min=0)


def onto_ball(vectors: Tensor, radius: float | Tensor) -> Tensor:
    """Vectors [..., K] shortened to at most `radius`."""
    return vectors * (radius / vectors.norm(dim=-1, keepdim=True).clamp(min=tiny(vectors))).clamp(max=1)


def simplex_threshold(points: Tensor, sizes: Tensor, total: float) -> Tensor:
    """t [B, 1] with Σ_j sizes_j · max(points_j − t · sizes_j, 0) = total, for points [B, K]."""
    order = (points / sizes).argsort(1, descending=True)
    used = (points * sizes).gather(1, order).cumsum(1)
    return ((used - total) / sizes[order].square().cumsum(1)).amax(1, keepdim=True)
