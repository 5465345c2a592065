"""Wasserstein DRO over free support points."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import sinkhorn_ball
from gdro_dist.adversaries.base import Oracle
from gdro_dist.adversaries.families import FreeMoves
from gdro_dist.adversaries.wasserstein import WassersteinOracle
from gdro_dist.core.errors import Positive
from gdro_dist.core.status import Status
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import OutcomeSet, Scale, check_slopes_unless_few, shaped
from gdro_dist.solver import wasserstein
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.tolerance import BATCHED, Tolerance

_SEARCH_SHARE = 0.2  # of the tolerance, which the search aims for


@dataclass(frozen=True)
class W2(GameMethod):
    """min_w of the worst expected loss over all laws within W₂² ≤ radius of the nominal scenarios.

    It is exact where the problem has a dual, as the newsvendor does. The worst law may split a scenario and send a
    small part of it far. `worst_case_loss` is that law's; `scenarios` are whole ones that do most of its harm.
    scale: the units in which moves are measured. By default they are the outcomes' own. "spread" takes each
        coordinate's nominal standard deviation, and "covariance" the nominal cloud's covariance; both leave the radius
        without units. An array [D] or [B, D] gives each coordinate's unit, and 0 holds a coordinate fixed.
    support: a Box, Simplex or Polytope of the outcomes that are possible.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".
    budget: the most ascent steps, as one number or one per context.
    tolerance: the solve ends when neither side can gain this share of the adversary's total gain.
    schedule: an `Algorithm1`, to take the paper's steps in place of ours.
    prove: True attacks every decision afresh and proves its bounds, and False none. By default only those in doubt are.

    >>> robust = gd.solve(gd.Newsvendor(9, 1), torch.full((1, 8, 1), 20.0), method=gd.W2(radius=9.0))
    >>> robust.decision.round(decimals=2)
    tensor([[24.]])
    """

    _: KW_ONLY
    tolerance: Positive = 0.005
    scale: Scale = None
    support: OutcomeSet = None
    complexity: ClassVar[int] = 3
    trains_a_generator: ClassVar[bool] = False
    kind: ClassVar[str] = "w2"

    @property
    def nominal_tolerance(self) -> Tolerance:
        return BATCHED if self._is_built_in and self.schedule is None and not self.prove else super().nominal_tolerance

    def adversary(self, batch: Batch) -> Oracle:
        batch = shaped(batch, self.scale, self.support)
        return WassersteinOracle.around(batch.problem, batch.draws, batch.radius)

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        batch = shaped(batch, self.scale, self.support)
        check_slopes_unless_few(batch)
        draws = batch.draws
        exact = None if self.schedule else wasserstein.closed_form(batch, batch.radius, batch.fixed)
        if exact is not None:
            scenarios, cost = _inside(exact.scenarios, draws, batch.radius)
            checks = {"divergence_upper": cost}
            if not batch.decisions_only:
                checks |= wasserstein.upper_bounds(batch, exact.decision, batch.radius, exact.value)
                checks["lower_bound"] = wasserstein.lower_bound(batch, scenarios)
            status = (Status.CONVERGED,) * len(cost)
            return batch.solution(exact.decision, scenarios, cost, checks, worst_case_loss=exact.value, status=status)
        if self.schedule or Structure.of(batch.problem, batch.nominal).has_own_search:
            ball = sinkhorn_ball(draws, batch.radius, torch.zeros_like(batch.radius))
            attack = self.attack(batch, batch.bound(FreeMoves()), ball)
            return attack.solution(batch, attack.bounds(batch, batch.radius))
        oracle = WassersteinOracle.around(batch.problem, draws, batch.radius)
        worst = wasserstein.over_all_laws(batch, oracle, _SEARCH_SHARE * self.tolerance, self.prove)
        bounds = wasserstein.upper_bounds(batch, worst.response.decision, batch.radius)
        return worst.solution(batch, *_inside(worst.scenarios, draws, batch.radius), bounds)


def _inside(scenarios: Tensor, draws: Draws, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Scenarios on the ball's edge, drawn in until rounding no longer leaves them outside; and their distance."""
    shrink = torch.full_like(radius, 1e-5)
    for _ in range(6):
        pulled = torch.lerp(scenarios, draws.scenarios, shrink[:, None, None].clamp(max=1))
        cost = draws.distance(pulled, draws.scenarios)
        if not (cost > radius).any():
            break
        shrink = torch.where(cost > radius, shrink * 10, shrink)
    return pulled, cost
