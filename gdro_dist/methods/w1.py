"""Wasserstein DRO of order 1 (Mohajerin Esfahani and Kuhn, 2018)."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from gdro_dist.adversaries.atoms import Atoms
from gdro_dist.core.errors import InputError, Positive
from gdro_dist.generators.draws import Needs
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import OutcomeSet, Scale, has_slopes, shaped
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.wasserstein import over_atoms


@dataclass(frozen=True)
class W1(RobustMethod):
    """min_w of the worst expected loss over all laws that a mean move of at most `radius` reaches.

    The radius is in the outcomes' own units. A loss that grows faster than linearly needs a bounded `support`.

    norm: 1, 2 or inf, in which a move's length is measured.
    support: a Box, Simplex or Polytope of the outcomes that are possible.
    scale: the unit of each coordinate's moves, as in W2. A 0 holds a coordinate fixed.
    tolerance: the gap to stop at, as a share of the adversary's gain.

    >>> robust = gd.solve(gd.Newsvendor(9, 1), torch.full((1, 8, 1), 20.0), method=gd.W1(2.0, support=gd.Box(0, 30)))
    >>> robust.decision.round(decimals=1), robust.worst_case_loss.round(decimals=1)
    (tensor([[28.]]), tensor([10.]))
    """

    norm: float = 2
    _: KW_ONLY
    support: OutcomeSet = None
    scale: Scale = None
    tolerance: Positive = 2e-4

    kind: ClassVar[str] = "w1"
    squared_radius: ClassVar[bool] = False
    starts_rough: ClassVar[bool] = True
    _needs: ClassVar[Needs] = Needs(support=True)
    _working_clouds: ClassVar[int] = 512

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.norm not in (1, 2, math.inf, "inf"):
            raise InputError(f"norm must be 1, 2 or inf, got {self.norm!r}.")

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        return max(error, variance) ** 0.5

    def adversary(self, batch: Batch) -> Atoms:
        batch = shaped(batch, self.scale, self.support)
        return Atoms.around(batch.problem, batch.draws, batch.radius, float(self.norm), power=1)

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        has_slopes(shaped(batch, self.scale, self.support))
        worst, room = over_atoms(batch, self.adversary, self.tolerance), self.adversary(batch).room
        cost = batch.draws.mean(room.costs(room.units.measured(worst.scenarios - room.points))).minimum(batch.radius)
        return worst.solution(batch, worst.scenarios, cost, {})
