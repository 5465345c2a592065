"""Generative distributionally robust optimization."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import AlsoOnFreshDraws, sinkhorn_ball
from gdro_dist.adversaries.families import Affine, Family, LastLayer, LatentShift, Residual, Weights, default_family
from gdro_dist.core.errors import InputError, notice, require_positive
from gdro_dist.generators.draws import Draws, Needs
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import OutcomeSet, Scale, check_slopes, shaped
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution
from gdro_dist.transport.divergence import default_epsilon

_FEWEST_TO_SPREAD = 32  # scenarios, each of which moves whole


@dataclass(frozen=True)
class GDRO(GameMethod):
    """min_w max_θ mean_i f(w, G_θ(z_i)) subject to S_ε(G_θ's cloud, the nominal cloud) ≤ radius.

    radius and epsilon are in squared outcome units.
    family: where G_θ comes from. The default is a TorchGenerator's LastLayer, and otherwise Residual. Both are fitted
        to one set of draws, and then held inside the ball and valued on another. A fixed table has only the one set.
    epsilon: by default 2.5e-5 of the nominal cloud's variance, and at most 1e-3 · radius / log M.
    enforce_fresh: hold the radius on both sets of draws, whatever the family.
    scale: the units in which moves are measured, as for `W2`.
    support: a Box or Polytope of the outcomes that are possible.

    >>> robust = gd.solve(problem, scenarios, method=gd.GDRO(radius=1.0))
    >>> robust.status[0], bool(robust.certificate.divergence_upper <= 1.0)
    (<Status.CONVERGED: 'converged'>, True)
    """

    _: KW_ONLY
    samples: int = 512
    sampling: str = "sobol"
    family: Family | None = None
    epsilon: Annotated[float | None, require_positive] = None
    enforce_fresh: bool = False
    scale: Scale = None
    support: OutcomeSet = None
    kind: ClassVar[str] = "gdro"
    uses_fresh_draws: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.family is None or isinstance(self.family, Family)):
            raise InputError(f"family must be a Family, such as gd.Affine(); got {self.family!r}.")

    @property
    def _generator_needs(self) -> Needs:  # type: ignore[override]
        if type(self.family) in (Affine, Residual):
            return Needs.SAMPLES
        is_default = self.family is None and self.schedule is None
        return Needs.LAST_LAYER if is_default or self.family == LastLayer() else Needs.WEIGHTS

    def _epsilon(self, batch: Batch) -> Tensor:
        nominal = batch.draws.measured(batch.draws.scenarios)
        if self.epsilon is not None:
            return torch.full_like(batch.radius, self.epsilon, dtype=torch.float64)
        largest = 1e-3 * batch.radius.double() / math.log(max(nominal.shape[1], 2))
        return torch.minimum(default_epsilon(nominal), largest).maximum(1e-6 * largest)

    def _family(self, draws: Draws) -> Family:
        if self.family is None and self.schedule is not None and draws.generator and draws.generator.movable_weights():
            return Weights()  # the paper's own adversary
        family = self.family or default_family(draws)
        is_point = draws.is_point is not None and bool(draws.is_point.all(2).any())
        if is_point and isinstance(family, Affine | Weights | LatentShift):
            notice(
                f"The model gives a point forecast, which the {type(family).__name__} family may shift but not spread. "
                "So the worst case is understated. Use gd.Residual(), or gd.W2."
            )
        elif is_point and draws.scenarios.shape[1] < _FEWEST_TO_SPREAD:
            notice(
                "A point forecast in so few scenarios cannot be spread, so the worst case is understated. "
                "Repeat it some hundreds of times, or use gd.W2."
            )
        return family.resolved(draws) if isinstance(family, LastLayer) else family

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        batch = shaped(batch, self.scale, self.support)
        check_slopes(batch)
        draws, epsilon = batch.draws, self._epsilon(batch)
        if self.enforce_fresh and draws.fresh is None:
            raise InputError("enforce_fresh needs new draws, and there are none. Pass a sampler that gives them.")
        family = batch.bound(self._family(draws))
        ball, training = sinkhorn_ball(draws, batch.radius, epsilon), None
        # These two families could memorise their draws, so they are fitted to the second set and judged on the first.
        is_held_out = self.schedule is None and isinstance(family.family, LastLayer | Residual)
        if draws.fresh is not None and (is_held_out or self.enforce_fresh):
            second = family.on(draws.fresh, batch.problem)
            fresh_ball = sinkhorn_ball(draws.fresh, batch.radius, epsilon)
            training = (second, fresh_ball) if is_held_out else None
            ball = AlsoOnFreshDraws(ball.limit, ball, fresh_ball, second) if self.enforce_fresh else ball
        attack = self.attack(batch, family, ball, epsilon, training)
        if batch.decisions_only:
            return attack.solution(batch, {})
        transport = batch.radius + (epsilon * math.log(draws.scenarios.shape[1])).to(batch.radius)
        checks, cloud = attack.bounds(batch, transport) if self.prove else {}, attack.scenarios
        if training is not None:
            checks["fresh_divergence"] = attack.divergence.value
        elif draws.fresh is not None:
            second = attack.family.on(draws.fresh, batch.problem)
            cloud, fresh_ball = second.generate(attack.end.theta), sinkhorn_ball(draws.fresh, batch.radius, epsilon)
            checks["fresh_divergence"] = fresh_ball.certify(second, attack.end.theta, cloud).value
        if draws.fresh is not None:
            checks["fresh_loss"] = batch.problem.expected_loss(attack.end.decision, cloud)
        return attack.solution(batch, checks)
