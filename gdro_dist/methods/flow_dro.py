"""FlowDRO: a learned transport map in a Wasserstein ball."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import TransportBall
from gdro_dist.adversaries.velocity_field import VelocityField
from gdro_dist.core.errors import Count, InputError
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import Scale, check_slopes, shaped
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import support_of
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution


@dataclass(frozen=True)
class FlowDRO(GameMethod):
    """min_w max_T E f(w, T(y)) subject to E ‖T(y) − y‖² ≤ radius, in squared outcome units.

    T(y) = y + v(y) is one Euler step of a neural velocity field v, which starts at zero. The multiplier of the ball is
    steered until the radius is reached. `transport` applies the learned map to new samples.
    hidden: the width of v's one hidden layer.
    scale: the units in which moves are measured, as for `W2`.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".
    budget: the most ascent steps, as one number or one per context.
    tolerance: the solve ends when neither side can gain this share of the adversary's total gain.
    schedule: an `Algorithm1`, to take the paper's steps in place of ours.
    prove: True attacks every decision afresh and proves its bounds, and False none. By default only those in doubt are.

    >>> method = gd.FlowDRO(1.0)
    >>> found = gd.stress_test(problem, scenarios, decision=[0.0], method=method)
    >>> bool(30.5 < method.transport(problem, found, [[[30.0]]]) < 31.5)
    True
    """

    _: KW_ONLY
    hidden: Count = 64
    scale: Scale = None
    kind: ClassVar[str] = "flow_dro"

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        batch = shaped(batch, self.scale)
        check_slopes(batch)
        family = VelocityField(self.hidden)
        attack = self.attack(batch, batch.bound(family), TransportBall(batch.radius))
        checks = attack.bounds(batch, batch.radius) if self._wants_bounds(batch, family) else {}
        checks["divergence_lower"] = torch.full_like(batch.radius, torch.nan)  # another map may reach the law for less
        return attack.solution(batch, checks, epsilon=torch.zeros_like(batch.radius))

    def transport(self, problem: DecisionProblem, solution: Solution, samples: Any) -> Tensor:
        """T(samples) [B, N, ...], with each context's own map from this method's `solution` of the `problem`."""
        points, fitted = as_floats(samples, "samples").to(solution.scenarios), solution.scenarios
        if points.ndim != fitted.ndim or (len(points), *points.shape[2:]) != (len(fitted), *fitted.shape[2:]):
            raise InputError(f"samples must be shaped like {list(fitted.shape)}, but for their number on axis 1.")
        maps = [
            worst for worst in solution.worst_generators or () if worst and worst.family == VelocityField(self.hidden)
        ]
        if len(maps) != len(points):
            raise InputError("This solution holds no map of this method. Solve with it, at radii above 0.")
        draws = from_scenarios(points, range(len(points)), 0)
        moved = torch.cat([worst.applied_to(draws.take([row])) for row, worst in enumerate(maps)])
        return (
            support_of(problem.bind(None, draws.outcome_shape), draws.scenarios)
            .clamp(moved, draws.scenarios)
            .view_as(points)
        )
