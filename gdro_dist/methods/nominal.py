"""Trust the model; or, as a yardstick that never competes, the truth."""

from dataclasses import dataclass
from typing import ClassVar

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.methods.base import Method
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.tolerance import BATCHED, EXACT, Tolerance


@dataclass(frozen=True, kw_only=True)
class Nominal(Method):
    """The decision with the least mean loss over the nominal scenarios.

    prove: solve each context exactly, with a lower bound if the loss is convex. Otherwise a sampler's contexts are
        solved all at once, to within the noise of its draws.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> gd.solve(problem, torch.arange(100.0).view(1, 100, 1), method=gd.Nominal()).decision
    tensor([[89.]])
    """

    prove: bool = False
    kind: ClassVar[str] = "nominal"
    complexity: ClassVar[int] = 0
    has_adversary: ClassVar[bool] = False

    @property
    def nominal_tolerance(self) -> Tolerance:
        return BATCHED if self._is_built_in and not self.prove else EXACT

    def adversary(self, batch: Batch) -> FixedPoints:
        return batch.nominal_law()

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        return batch.nominal_solution()


@dataclass(frozen=True, kw_only=True)
class Oracle(Nominal):
    """The nominal method on samples of the true law; or with `hindsight`, on the outcome that came."""

    hindsight: bool = False
    samples: int = 8192
    kind: ClassVar[str] = "oracle"
    sees_truth: ClassVar[bool] = True
