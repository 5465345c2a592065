"""The baselines that a practitioner tries first: a safety margin, and the problem's own rules of thumb."""

from dataclasses import dataclass
from typing import ClassVar

from gdro_dist.core.errors import InputError
from gdro_dist.generators.draws import moments
from gdro_dist.methods.base import Method, RobustMethod
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import BoundedMargin, RulesOfThumb, SafetyMargin, offers
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution


@dataclass(frozen=True)
class Margin(RobustMethod):
    """The nominal decision with a safety margin of size `radius`.

    The problem says what that is: for the newsvendor, standard deviations added to the order.
    There is no adversary: the worst case reported is the nominal one.

    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> gd.solve(problem, torch.tensor([[[18.0], [22.0]]]), method=gd.Margin(0.5)).decision
    tensor([[23.]])
    """

    kind: ClassVar[str] = "margin"
    squared_radius: ClassVar[bool] = False
    complexity: ClassVar[int] = 1
    has_adversary: ClassVar[bool] = False

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        error_to_spread = (error / max(variance, 1e-6 * error, 1e-300)) ** 0.5
        if offers(problem, BoundedMargin):
            return problem.largest_margin(error_to_spread)
        return 1.5 * max(error_to_spread, 1.0)

    def solve(self, batch: Batch) -> Solution:
        if batch.fixed is not None:
            return batch.nominal_solution()
        if not offers(batch.problem, SafetyMargin):
            raise InputError(
                f"{type(batch.problem).__name__} has no direction that is always safer, so it has no Margin. "
                "Use W2, KL or GDRO."
            )
        spread = moments(batch.draws.scenarios, batch.draws.weights)[1][:, 0]
        reply = batch.problem.with_margin(batch.draws.scenarios, batch.radius, batch.reply, spread)
        return batch.solution(reply.decision, status=reply.status)


@dataclass(frozen=True, kw_only=True)
class Baseline(Method):
    rule: str
    kind: ClassVar[str] = "baseline"
    complexity: ClassVar[int] = 0
    has_adversary: ClassVar[bool] = False

    def solve(self, batch: Batch) -> Solution:
        if not offers(batch.problem, RulesOfThumb):
            raise InputError(f"{type(batch.problem).__name__} has no baseline '{self.rule}'.")
        reply = batch.problem.baseline(self.rule, batch.draws.scenarios)
        return batch.solution(reply.decision, status=reply.status)
