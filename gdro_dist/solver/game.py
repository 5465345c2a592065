"""Playing the decision against a family of generators, and ending inside the ball."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.boundary import onto_edge
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.loop import play
from gdro_dist.solver.primal_dual import PrimalDual
from gdro_dist.status import Status
from gdro_dist.tensors import PerContext, choose, take_rows

_AT_THE_NOMINAL = 0.03  # the share of the ball within which an anchor stands for the nominal model


@dataclass(frozen=True)
class GameResult:
    """Both clouds are real outputs of the adversary, and inside the ball if it can be."""

    decision: Tensor
    theta: Tensor
    scenarios: Tensor
    runner_up: Tensor  # [B, M, D], another adversary that was found
    status: tuple[Status, ...]
    steps: Tensor
    lower: Tensor | None = None  # [B], on the host, where a search proved a bound on its way

    def take(self, rows: Tensor) -> "GameResult":
        return replace(take_rows(self, rows), status=tuple(self.status[row] for row in rows.tolist()))

    def with_rows(self, rows: Tensor, other: "GameResult") -> "GameResult":
        """These rows replaced by those of `other`."""
        status = dict(zip(rows.tolist(), other.status))
        changes: dict[str, Any] = {"status": tuple(status.get(row, own) for row, own in enumerate(self.status))}
        for name in ("decision", "theta", "scenarios", "runner_up", "steps"):
            changes[name] = getattr(self, name).index_put((rows,), getattr(other, name))
        return replace(self, **changes)


@dataclass(frozen=True)
class Game(PerContext):
    batch: Batch
    adversary: BoundFamily
    constraint: Constraint
    closest: Tensor  # [B], the anchor's distance from the nominal cloud
    budget: Tensor  # [B], the most ascent steps
    tolerance: float

    def harm(self, decision: Tensor, cloud: Tensor) -> Tensor:
        """[B], and −∞ where the loss is undefined."""
        return self.batch.problem.expected_loss(decision, cloud, self.batch.draws.weights).nan_to_num(nan=-torch.inf)

    def played(self, player: PrimalDual) -> GameResult:
        batch, adversary, constraint = self.batch, self.adversary, self.constraint
        feasible, outcome = self.closest <= constraint.limit, play(player)
        decision = choose(feasible, outcome.decision, batch.nominal if batch.fixed is None else batch.fixed)

        def inside(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            usable = feasible & theta.sum(1).isfinite()
            theta, cloud = onto_edge(adversary, constraint, choose(usable, theta, adversary.anchor))
            return theta, cloud, self.harm(decision, cloud)

        last, rival = inside(outcome.theta), inside(outcome.rival)
        keep = last[2] >= rival[2]
        theta, scenarios = choose(keep, last[0], rival[0]), choose(keep, last[1], rival[1])
        harmless = torch.maximum(last[2], rival[2]) < self.harm(decision, batch.draws.scenarios)
        harmless &= self.closest <= _AT_THE_NOMINAL * constraint.limit
        if harmless.any():
            theta = choose(harmless, adversary.anchor, theta)
            scenarios = choose(harmless, adversary.generate(adversary.anchor), scenarios)
        flags = zip(*torch.stack([feasible, outcome.finite, outcome.converged]).tolist())
        status = tuple(_status(*row) for row in flags)
        return GameResult(decision, theta, scenarios, choose(keep, rival[1], last[1]), status, outcome.steps)

    def more_harmful(self, first: GameResult, second: GameResult) -> GameResult:
        """Of two attacks on one decision, each context's worse."""
        wins = self.harm(second.decision, second.scenarios) > self.harm(first.decision, first.scenarios)
        rows = wins.nonzero()[:, 0]
        return first.with_rows(rows, second.take(rows))


def _status(feasible: bool, finite: bool, converged: bool) -> Status:
    if not feasible:
        return Status.INFEASIBLE
    if not finite:
        return Status.NON_FINITE
    return Status.CONVERGED if converged else Status.BUDGET_EXHAUSTED
