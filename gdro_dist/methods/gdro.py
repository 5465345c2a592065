"""Generative distributionally robust optimization."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_positive
from gdro_dist.methods.game import GameMethod
from gdro_dist.solver.adversary import Adversary
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.certificates import value_bounds
from gdro_dist.solver.constraints import AlsoOnFreshDraws, sinkhorn_ball
from gdro_dist.solver.families import Family, default_family
from gdro_dist.solver.solution import Solution
from gdro_dist.transport.divergence import batch_divergence, default_epsilon


@dataclass(frozen=True)
class GDRO(GameMethod):
    """min_w max_θ mean_i f(w, G_θ(z_i)) subject to S_ε(G_θ's cloud, the nominal cloud) ≤ radius.

    radius and epsilon are in squared outcome units.
    family: where G_θ comes from. The default is a TorchGenerator's own weights, and otherwise Residual.
    epsilon: by default 2.5e-5 of the nominal cloud's variance, and at most 1e-3 · radius / log M.
    enforce_fresh: hold the radius on a second set of draws as well.
    """

    _: KW_ONLY
    family: Family | None = None
    epsilon: float | None = None
    enforce_fresh: bool = False
    kind: ClassVar[str] = "gdro"
    uses_fresh_draws: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon is not None:
            require_positive("epsilon", self.epsilon)
        if not (self.family is None or isinstance(self.family, Family)):
            raise InputError(f"family must be a Family, such as gd.Affine(); got {self.family!r}.")

    def _epsilon(self, batch: Batch) -> Tensor:
        nominal = batch.draws.scenarios
        if self.epsilon is not None:
            return torch.full_like(batch.radius, self.epsilon, dtype=torch.float64)
        largest = 1e-3 * batch.radius.double() / math.log(max(nominal.shape[1], 2))
        return torch.minimum(default_epsilon(nominal), largest).maximum(1e-6 * largest)

    def solve(self, batch: Batch) -> Solution:
        draws, epsilon = batch.draws, self._epsilon(batch)
        adversary = Adversary.build(self.family or default_family(draws), draws, batch.problem)
        ball = sinkhorn_ball(draws.scenarios, batch.radius, epsilon)
        if self.enforce_fresh:
            if draws.fresh is None:
                raise InputError("enforce_fresh needs new draws, and ready scenarios have none. Pass a sampler.")
            ball = AlsoOnFreshDraws(ball.limit, ball, sinkhorn_ball(draws.fresh.scenarios, batch.radius, epsilon))
        found = self.attack(batch, adversary, ball, epsilon)
        checks: dict[str, Tensor] = {}
        if not batch.decisions_only:
            transport = batch.radius + (epsilon * math.log(draws.scenarios.shape[1])).to(batch.radius)
            checks |= value_bounds(batch, found.decision, found.scenarios, found.runner_up, transport)
            if (fresh := found.adversary.draws.fresh) is not None:
                cloud = found.adversary.generate(found.theta, fresh)
                checks["fresh_divergence"] = batch_divergence(cloud, fresh.scenarios, epsilon, 0.05).value
                checks["fresh_loss"] = batch.problem.expected_loss(found.decision, cloud)
        return found.solution(batch, checks)
