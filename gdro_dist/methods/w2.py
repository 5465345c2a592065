"""Wasserstein DRO over free support points."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import sinkhorn_ball
from gdro_dist.adversaries.families import FreePoints
from gdro_dist.adversaries.generative import Adversary
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.base import check_scale, check_slopes, shaped
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.certificates import lower_bound, upper_bounds
from gdro_dist.solver.free_points import FreePointsWorstCase
from gdro_dist.solver.solution import Solution
from gdro_dist.status import Status
from gdro_dist.tensors import join_rows

_SEARCH_SHARE = 0.2  # of the tolerance, which the search aims for


@dataclass(frozen=True)
class W2(GameMethod):
    """min_w of the worst expected loss over all laws within W₂² ≤ radius of the nominal scenarios.

    It is exact where the problem has a dual, as the newsvendor does.
    scale: the unit in which each coordinate's moves are measured: "spread" for its nominal standard deviation,
        which leaves the radius without units, or an array [D] or [B, D]. By default, the outcomes' own.

    >>> robust = gd.solve(gd.Newsvendor(9, 1), torch.full((1, 8, 1), 20.0), method=gd.W2(radius=9.0))
    >>> robust.decision.round(decimals=2)
    tensor([[24.]])
    """

    _: KW_ONLY
    tolerance: float = 0.005
    scale: Any = None
    kind: ClassVar[str] = "w2"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_scale(self.scale)

    def solve(self, batch: Batch) -> Solution:
        check_slopes(batch)
        batch = shaped(batch, self.scale)
        draws, problem = batch.draws, batch.problem
        if self.schedule is None and not batch.runs_batched:
            return join_rows([self._search(one) for one in batch.rows()])
        exact = None if self.schedule else problem.wasserstein(draws.scenarios, batch.radius, batch.fixed, draws.scale)
        if exact is None:
            ball = sinkhorn_ball(draws, batch.radius, torch.zeros_like(batch.radius))
            found = self.attack(batch, Adversary.build(FreePoints(), draws, problem), ball)
            return found.solution(batch, found.bounds(batch, batch.radius))
        scenarios, cost = _inside(exact.scenarios, draws, batch.radius)
        checks = {"divergence_upper": cost}
        if not batch.decisions_only:
            checks |= upper_bounds(batch, exact.decision, batch.radius, exact.value)
            checks["lower_bound"] = lower_bound(batch, exact.decision, scenarios)
        return batch.solution(exact.decision, scenarios, cost, checks, status=(Status.CONVERGED,) * len(cost))

    def _search(self, batch: Batch) -> Solution:
        worst = FreePointsWorstCase(batch, float(batch.radius), _SEARCH_SHARE * self.tolerance)
        decision, status, checks = batch.fixed, Status.CONVERGED, {}
        if decision is None:
            found = batch.problem.search(worst, batch.nominal[0], bool(batch.reply.seems_convex))
            decision, status, checks = found.decision, found.status[0], {"lower_bound": found.lower}
        cloud = worst.worst_cloud(decision[0])[None].to(batch.draws.scenarios)
        scenarios, cost = _inside(batch.problem.support(batch.draws.scenarios).clamp(cloud), batch.draws, batch.radius)
        checks |= upper_bounds(batch, decision, batch.radius) | {"divergence_upper": cost}
        status, steps = status if worst.finite else Status.NON_FINITE, torch.tensor([worst.climbs]).to(cost.device)
        return batch.solution(decision, scenarios, cost, checks, status=(status,), steps=steps)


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
