"""Sinkhorn DRO in the ambient space (Wang, Gao and Xie)."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.errors import require_count, require_positive
from gdro_dist.methods.base import RobustMethod
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.tilt import solve_tilted


@dataclass(frozen=True)
class SinkhornDRO(RobustMethod):
    """min_{w, λ} λρ + λε mean_i log E exp(f(w, Z_i) / λε), with Z_i ~ N(y_i, ε/2 · I).

    radius: the effective radius ρ, counted from the smallest at which the ball is not empty.
    epsilon: ε. The default, ε = ρ, gives one nat to tilt with, which shifts the mean by about √ρ.
    draws: Monte Carlo points per scenario. `Solution.scenarios` holds one of them per scenario, drawn
        by the worst-case weights, and `worst_case_loss` averages over all of them.
    """

    _: KW_ONLY
    epsilon: float | None = None
    draws: int = 16
    kind: ClassVar[str] = "sinkhorn_dro"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("draws", self.draws, 2)
        if self.epsilon is not None:
            require_positive("epsilon", self.epsilon)

    def smoothed(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The points Z [B, M, draws, D], kept above the problem's floor, and ε [B]."""
        nominal = batch.draws.scenarios
        count, samples, size = nominal.shape
        epsilon = batch.radius if self.epsilon is None else torch.full_like(batch.radius, self.epsilon)
        noise = batch.draws.normal(samples * self.draws, size).view(count, samples, self.draws, size)
        points = nominal[:, :, None] + (epsilon / 2).sqrt()[:, None, None, None] * noise
        floor = batch.problem.floor(nominal)
        return (points if floor is None else torch.maximum(points, floor[:, None])), epsilon

    def solve(self, batch: Batch) -> Solution:
        points, epsilon = self.smoothed(batch)
        count, samples, _, size = points.shape
        decision, weights, nats = solve_tilted(batch, points, batch.radius / epsilon)
        loss = batch.problem.expected_loss(decision, points.flatten(1, 2), weights.flatten(1) / samples)
        levels = (torch.arange(samples).to(points)[:, None] + 0.5) / samples
        picked = (weights.cumsum(2) < levels).sum(2).clamp(max=self.draws - 1)
        scenarios = points.gather(2, picked[..., None, None].expand(count, samples, 1, size))[:, :, 0]
        return batch.solution(decision, scenarios, nats * epsilon, worst_case_loss=loss)
