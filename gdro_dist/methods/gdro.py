"""Generative distributionally robust optimization."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import AlsoOnFreshDraws, sinkhorn_ball
from gdro_dist.adversaries.families import Family, Residual, Weights, default_family
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.errors import InputError, notice, require_positive
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.shapes import check_scale, check_slopes, shaped
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution
from gdro_dist.transport.divergence import batch_divergence, default_epsilon


@dataclass(frozen=True)
class GDRO(GameMethod):
    """min_w max_θ mean_i f(w, G_θ(z_i)) subject to S_ε(G_θ's cloud, the nominal cloud) ≤ radius.

    radius and epsilon are in squared outcome units.
    family: where G_θ comes from. The default is a TorchGenerator's own weights, and otherwise Residual.
    epsilon: by default 2.5e-5 of the nominal cloud's variance, and at most 1e-3 · radius / log M.
    enforce_fresh: hold the radius on a second set of draws as well.
    scale: the units in which moves are measured. By default they are the outcomes' own. "spread" takes each
        coordinate's nominal standard deviation, and "covariance" the nominal cloud's covariance; both leave the radius
        without units. An array [D] or [B, D] gives each coordinate's unit, and 0 holds a coordinate fixed.

    >>> robust = gd.solve(problem, scenarios, method=gd.GDRO(radius=1.0))
    >>> robust.status[0], bool(robust.certificate.divergence_upper <= 1.0)
    (<Status.CONVERGED: 'converged'>, True)
    """

    _: KW_ONLY
    family: Family | None = None
    epsilon: float | None = None
    enforce_fresh: bool = False
    scale: Any = None
    kind: ClassVar[str] = "gdro"
    uses_fresh_draws: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_scale(self.scale)
        if self.epsilon is not None:
            require_positive("epsilon", self.epsilon)
        if not (self.family is None or isinstance(self.family, Family)):
            raise InputError(f"family must be a Family, such as gd.Affine(); got {self.family!r}.")

    def _epsilon(self, batch: Batch) -> Tensor:
        nominal = batch.draws.measured(batch.draws.scenarios)
        if self.epsilon is not None:
            return torch.full_like(batch.radius, self.epsilon, dtype=torch.float64)
        largest = 1e-3 * batch.radius.double() / math.log(max(nominal.shape[1], 2))
        return torch.minimum(default_epsilon(nominal), largest).maximum(1e-6 * largest)

    def _adversary(self, batch: Batch) -> BoundFamily:
        adversary = BoundFamily.build(self.family or default_family(batch.draws), batch.draws, batch.problem)
        if (
            self.family is None
            and isinstance(adversary.family, Weights)
            and not adversary.take(slice(0, 2)).can_move().any()
        ):
            notice("The generator's outcomes have no gradient in its weights, so GDRO uses the Residual family.")
            return BoundFamily.build(Residual(), batch.draws, batch.problem)
        return adversary

    def solve(self, batch: Batch) -> Solution:
        batch = shaped(batch, self.scale)
        check_slopes(batch)
        draws, epsilon = batch.draws, self._epsilon(batch)
        ball = sinkhorn_ball(draws, batch.radius, epsilon)
        if self.enforce_fresh:
            if draws.fresh is None:
                raise InputError("enforce_fresh needs new draws, and there are none. Pass a sampler that gives them.")
            ball = AlsoOnFreshDraws(ball.limit, ball, sinkhorn_ball(draws.fresh, batch.radius, epsilon))
        found = self.attack(batch, self._adversary(batch), ball, epsilon)
        checks: dict[str, Tensor] = {}
        if not batch.decisions_only:
            checks = found.bounds(batch, batch.radius + (epsilon * math.log(draws.scenarios.shape[1])).to(batch.radius))
            if (fresh := found.adversary.draws.fresh) is not None:
                cloud = found.adversary.generate(found.result.theta, fresh)
                clouds = draws.measured(cloud), draws.measured(fresh.scenarios)
                checks["fresh_divergence"] = (
                    draws.distance(cloud, fresh.scenarios)
                    if draws.holds_some_fixed
                    else batch_divergence(*clouds, epsilon, 0.05).value
                )
                checks["fresh_loss"] = batch.problem.expected_loss(found.result.decision, cloud)
        return found.solution(batch, checks)
