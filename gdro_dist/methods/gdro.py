"""Generative distributionally robust optimization."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import sinkhorn_ball
from gdro_dist.adversaries.families import Family, LastLayer, Weights
from gdro_dist.adversaries.heads import Residual, is_head
from gdro_dist.core.errors import InputError, require_positive
from gdro_dist.generators.draws import Draws, Needs
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import OutcomeSet, Scale, check_slopes, shaped
from gdro_dist.methods.splitting import FEWEST_WHOLE, solved_in_copies
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.probes import mixes_scenarios
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.tolerance import BATCHED, Tolerance
from gdro_dist.transport.divergence import default_epsilon


@dataclass(frozen=True)
class GDRO(GameMethod):
    """min_w max_θ mean_i f(w, G_θ(z_i)) subject to S_ε(G_θ's cloud, the nominal cloud) ≤ radius.

    radius and epsilon are in squared outcome units.
    family: where G_θ comes from. The default is Residual, a head that moves the outcomes of any model. It is fitted to
        one set of draws, and then held inside the ball and valued on others. A fixed table has only the one set.
    epsilon: by default 2.5e-5 of the nominal cloud's variance, and at most 1e-3 · radius / log M.
    enforce_fresh: refuse a model that has no new draws to hold the radius on.
    scale: the units in which moves are measured, as for `W2`.
    support: a Box, Simplex or Polytope of the outcomes that are possible.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".
    budget: the most ascent steps, as one number or one per context.
    tolerance: the solve ends when neither side can gain this share of the adversary's total gain.
    schedule: an `Algorithm1`, to take the paper's steps in place of ours.
    prove: True attacks every decision afresh and proves its bounds, and False none. By default only those in doubt are.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.family is None or isinstance(self.family, Family)):
            raise InputError(f"family must be a Family, such as gd.Affine(); got {self.family!r}.")

    @property
    def _has_head(self) -> bool:
        return is_head(self.family) or (self.family is None and self.schedule is None)

    @property
    def _needs(self) -> Needs:  # type: ignore[override]
        return Needs(weights=not self._has_head, support=True)

    @property
    def nominal_tolerance(self) -> Tolerance:
        stays_batched = self._is_built_in and self._has_head and self.schedule is None and not self.prove
        return BATCHED if stays_batched else super().nominal_tolerance

    def _epsilon(self, batch: Batch) -> Tensor:
        nominal = batch.draws.measured(batch.draws.scenarios)
        if self.epsilon is not None:
            return torch.full_like(batch.radius, self.epsilon, dtype=torch.float64)
        largest = 1e-3 * batch.radius.double() / math.log(max(nominal.shape[1], 2))
        return torch.minimum(default_epsilon(nominal), largest).maximum(1e-6 * largest)

    def _family(self, draws: Draws) -> Family:
        if self.family is None and self.schedule is not None and draws.generator and draws.generator.movable_weights():
            return Weights()  # the paper's own adversary
        family = self.family or Residual()
        return family.resolved(draws) if isinstance(family, LastLayer) else family

    def _splits_scenarios(self, batch: Batch) -> bool:
        draws, problem = batch.draws, batch.problem
        is_default = self._is_built_in and self.schedule is None and self.epsilon is None
        if not (is_default and type(self.family or Residual()) is Residual):
            return False
        if not draws.is_table or draws.scenarios.shape[1] >= FEWEST_WHOLE or problem.constraints:
            return False
        return not (
            Structure.of(problem, batch.nominal).has_own_search
            or mixes_scenarios(problem, draws.scenarios, batch.nominal)
        )

    def _audited_solution(self, batch: Batch) -> Solution:
        if not self._splits_scenarios(batch):
            return super()._audited_solution(batch)
        with torch.no_grad():
            return solved_in_copies(self.solve_batch, batch, shaped(batch, self.scale, self.support))

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        batch = shaped(batch, self.scale, self.support)
        check_slopes(batch)
        draws, epsilon = batch.draws, self._epsilon(batch)
        if self.enforce_fresh and draws.is_table:
            raise InputError("enforce_fresh needs new draws, and there are none. Pass a sampler that gives them.")
        family = self._family(draws)
        attack = self.attack(batch, batch.bound(family), sinkhorn_ball(draws, batch.radius, epsilon), epsilon)
        transport = batch.radius + (epsilon * math.log(draws.scenarios.shape[1])).to(batch.radius)
        checks = attack.bounds(batch, transport) if self._wants_bounds(batch, family) else {}
        return attack.solution(batch, checks, epsilon=epsilon)
