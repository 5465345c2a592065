"""Wasserstein DRO over free support points."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.atoms import Atoms
from gdro_dist.adversaries.balls import sinkhorn_ball
from gdro_dist.adversaries.base import Adversary
from gdro_dist.adversaries.families import FreeMoves
from gdro_dist.adversaries.free_points import FreePoints
from gdro_dist.core.errors import Positive
from gdro_dist.core.status import Status
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import OutcomeSet, Scale, has_slopes, shaped
from gdro_dist.solver import wasserstein
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.form import Form
from gdro_dist.solver.solution import Solution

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

    >>> robust = gd.solve(gd.Newsvendor(9, 1), torch.full((1, 8, 1), 20.0), method=gd.W2(radius=9.0))
    >>> robust.decision.round(decimals=2)
    tensor([[24.]])
    """

    _: KW_ONLY
    tolerance: Positive = 0.005
    prove: bool = True
    scale: Scale = None
    support: OutcomeSet = None
    complexity: ClassVar[int] = 3
    trains_a_generator: ClassVar[bool] = False
    kind: ClassVar[str] = "w2"

    def adversary(self, batch: Batch) -> Adversary:
        batch = shaped(batch, self.scale, self.support)
        return (Atoms if wasserstein.has_rows(batch) else FreePoints).around(batch.problem, batch.draws, batch.radius)

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        batch = shaped(batch, self.scale, self.support)
        draws, is_smooth = batch.draws, has_slopes(batch)
        exact = None if self.schedule else wasserstein.closed_form(batch, batch.radius, batch.fixed)
        if exact is not None:
            scenarios, cost = _inside(exact.scenarios, draws, batch.radius)
            checks = {"divergence_upper": cost}
            if not batch.decisions_only:
                checks |= wasserstein.upper_bounds(batch, exact.decision, batch.radius, exact.value)
                checks["lower_bound"] = wasserstein.lower_bound(batch, scenarios)
            status = (Status.CONVERGED,) * len(cost)
            return batch.solution(exact.decision, scenarios, cost, checks, worst_case_loss=exact.value, status=status)
        if self.schedule or Form.of(batch.problem, batch.nominal).is_local:
            ball = sinkhorn_ball(draws, batch.radius, torch.zeros_like(batch.radius))
            attack = self.attack(batch, batch.bound(FreeMoves()), ball)
            return attack.solution(batch, attack.bounds(batch, batch.radius))
        if is_smooth and not wasserstein.has_rows(batch):
            worst = wasserstein.over_all_laws(batch, _SEARCH_SHARE * self.tolerance, self.prove)
        else:
            worst = wasserstein.over_atoms(batch, wasserstein.squared_atoms, _SEARCH_SHARE * self.tolerance)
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
