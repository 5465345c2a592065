"""What the methods that reweight the nominal scenarios share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints, WeightBall
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.batch import Batch, exactly
from gdro_dist.solver.checks import check_scenarios_apart
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.tolerance import Aim, Tolerance


def decide(batch: Batch, law: FixedPoints) -> tuple[BestResponse, Tensor]:
    """The robust decision, and the worst probabilities [B, N] of the law's points."""
    check_scenarios_apart(batch.problem, batch.draws.scenarios, batch.nominal)
    response = batch.best_against(law, Tolerance(aim=Aim.DECISION if batch.decisions_only else Aim.PROOF))
    losses = batch.problem.loss(response.decision, law.points)
    return response, law.precise().worst(losses.double()).to(losses)


@dataclass(frozen=True)
class Reweighting(RobustMethod):
    """The scenarios stay where they are; the worst case is in `Solution.weights`."""

    ball: ClassVar[type[WeightBall]]
    complexity: ClassVar[int] = 2
    starts_rough: ClassVar[bool] = True

    @abstractmethod
    def divergence(self, weights: Tensor, nominal: Tensor) -> Tensor:
        """[B], in the radius's units, for probabilities [B, M]."""

    def adversary(self, batch: Batch) -> FixedPoints:
        return replace(batch.nominal_law(), ball=self.ball(), radius=batch.radius)

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        adversary = self.adversary(batch)
        scenarios, nominal = adversary.points, adversary.weights
        reply, weights = decide(batch, adversary)
        # The weights are inside the ball by construction; their rounding may measure just outside it.
        measured = self.divergence(weights.double(), nominal.double()).to(scenarios)
        divergence = torch.where(measured <= batch.radius + 1e-5, torch.minimum(measured, batch.radius), measured)
        checks = exactly(divergence) | {"lower_bound": reply.lower}
        worst = batch.problem.expected_loss(reply.decision, scenarios, weights)
        checks["upper_bound"] = worst + 1e-6 * (worst - batch.problem.expected_loss(reply.decision, scenarios, nominal))
        checks["upper_bound"] += 8 * torch.finfo(worst.dtype).eps * worst.abs()
        return batch.solution(reply.decision, scenarios, divergence, checks, weights=weights, status=reply.status)
