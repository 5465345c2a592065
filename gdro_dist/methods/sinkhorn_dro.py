"""Sinkhorn DRO in the ambient space (Wang, Gao and Xie)."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Oracle
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.adversaries.tilt import TiltBall, kl_divergence
from gdro_dist.core.errors import require_count, require_positive
from gdro_dist.generators.draws import Needs
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.reweighting import decide
from gdro_dist.methods.shapes import Scale, shaped
from gdro_dist.problems.support import support_of
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution

_INSIDE = 1 - 1e-5  # of the radius, so that the weights are still in the ball after rounding


@dataclass(frozen=True)
class SinkhornDRO(RobustMethod):
    """min_{w, λ} λρ + λε mean_i log E exp(f(w, Z_i) / λε), with Z_i ~ N(y_i, ε/2 · I).

    radius: the effective radius ρ, counted from the smallest at which the ball is not empty.
    epsilon: ε. The default, ε = ρ, gives one nat to tilt with, which shifts the mean by about √ρ.
    draws: Monte Carlo points per scenario. `Solution.scenarios` holds one of them per scenario, drawn
        by the worst-case weights, and `worst_case_loss` averages over all of them.
    scale: the units in which moves are measured, as for `W2`.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> found = gd.solve(problem, scenarios, method=gd.SinkhornDRO(1.0))
    >>> bool(found.worst_case_loss > found.nominal_loss)
    True
    """

    _: KW_ONLY
    epsilon: Annotated[float | None, require_positive] = None
    draws: Annotated[int, functools.partial(require_count, least=2)] = 16
    scale: Scale = None
    kind: ClassVar[str] = "sinkhorn_dro"
    starts_rough: ClassVar[bool] = True
    _needs: ClassVar[Needs] = Needs(support=True)

    @property
    def _working_clouds(self) -> int:  # type: ignore[override]
        return 32 * self.draws

    def smoothed(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The points Z [B, M, draws, D], kept within the problem's limits, and ε [B]."""
        nominal = batch.draws.scenarios
        count, samples, size = nominal.shape
        epsilon = batch.radius if self.epsilon is None else torch.full_like(batch.radius, self.epsilon)
        noise = batch.draws.normal(samples * self.draws, size).view(count, samples, self.draws, size)
        noise = batch.draws.units.displacement(noise)
        points = nominal[:, :, None] + (epsilon / 2).sqrt()[:, None, None, None] * noise
        origins = nominal.repeat_interleave(self.draws, 1)
        return support_of(batch.problem, nominal).hold(points.flatten(1, 2), origins).view_as(points), epsilon

    def _reweighting(self, batch: Batch, points: Tensor, epsilon: Tensor) -> FixedPoints:
        nominal = batch.nominal_law().weights.repeat_interleave(self.draws, 1) / self.draws
        budget = _INSIDE * batch.radius / epsilon
        return FixedPoints(batch.problem, points.flatten(1, 2), nominal, TiltBall(points.shape[1]), budget)

    def adversary(self, batch: Batch) -> Oracle:
        return self._reweighting(batch, *self.smoothed(shaped(batch, self.scale)))

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        batch = shaped(batch, self.scale)
        points, epsilon = self.smoothed(batch)
        count, samples, _, size = points.shape
        adversary = self._reweighting(batch, points, epsilon)
        reply, weights = decide(batch, adversary)
        loss = batch.problem.expected_loss(reply.decision, points.flatten(1, 2), weights)
        divergence = (kl_divergence(weights, adversary.weights) * epsilon).to(loss)
        reached = weights.view(count, samples, -1).cumsum(2)
        levels = (torch.arange(samples, device=points.device)[:, None] + 0.5) / samples * reached[..., -1:]
        picked = (reached < levels).sum(2).clamp(max=self.draws - 1)
        scenarios = points.gather(2, picked[..., None, None].expand(count, samples, 1, size))[:, :, 0]
        return batch.solution(reply.decision, scenarios, divergence, worst_case_loss=loss, status=reply.status)
