"""Wasserstein DRO of order 1 (Mohajerin Esfahani and Kuhn, 2018)."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from gdro_dist.adversaries.wasserstein import WassersteinOracle
from gdro_dist.core.errors import InputError, Positive
from gdro_dist.generators.draws import Needs
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import OutcomeSet, Scale, check_slopes_unless_few, shaped
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.tolerance import BATCHED, Tolerance
from gdro_dist.solver.wasserstein import over_all_laws


@dataclass(frozen=True)
class W1(RobustMethod):
    """min_w of the worst expected loss over all laws that a mean move of at most `radius` reaches.

    The radius is in the outcomes' own units. A loss that grows faster than linearly needs a bounded `support`.

    norm: 1, 2 or inf, in which a move's length is measured.
    support: a Box, Simplex or Polytope of the outcomes that are possible.
    scale: the unit of each coordinate's moves, as in W2. A 0 holds a coordinate fixed.
    tolerance: the gap to stop at, as a share of the adversary's gain.
    prove: as for `GDRO`.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> robust = gd.solve(gd.Newsvendor(9, 1), torch.full((1, 8, 1), 20.0), method=gd.W1(2.0, support=gd.Box(0, 30)))
    >>> robust.decision.round(decimals=1), robust.worst_case_loss.round(decimals=1)
    (tensor([[28.]]), tensor([10.]))
    """

    norm: float = 2
    _: KW_ONLY
    support: OutcomeSet = None
    scale: Scale = None
    tolerance: Positive = 2e-4
    prove: bool | None = None

    kind: ClassVar[str] = "w1"
    squared_radius: ClassVar[bool] = False
    starts_rough: ClassVar[bool] = True
    _needs: ClassVar[Needs] = Needs(support=True)
    _working_clouds: ClassVar[int] = 512

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.norm not in (1, 2, math.inf, "inf"):
            raise InputError(f"norm must be 1, 2 or inf, got {self.norm!r}.")

    @property
    def nominal_tolerance(self) -> Tolerance:
        return BATCHED if self._is_built_in and not self.prove else super().nominal_tolerance

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        return max(error, variance) ** 0.5

    def adversary(self, batch: Batch) -> WassersteinOracle:
        batch = shaped(batch, self.scale, self.support)
        return WassersteinOracle.around(batch.problem, batch.draws, batch.radius, float(self.norm), power=1)

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        batch = shaped(batch, self.scale, self.support)
        check_slopes_unless_few(batch)
        oracle = WassersteinOracle.around(batch.problem, batch.draws, batch.radius, float(self.norm), power=1)
        worst = over_all_laws(batch, oracle, self.tolerance, self.prove)
        costs = oracle.bounds.costs(batch.draws.measured(worst.scenarios - batch.draws.scenarios))
        return worst.solution(batch, worst.scenarios, batch.draws.mean(costs).minimum(batch.radius), {})
