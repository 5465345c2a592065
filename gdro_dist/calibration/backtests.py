"""`backtest`: a method played over past contexts, in time order."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gdro_dist.api.request import Rows, Setup
from gdro_dist.api.solving import labelled, presented
from gdro_dist.calibration.ceilings import AdaptiveCeiling, check_level
from gdro_dist.calibration.history import delay_of, realized, tracked_batch, with_outcomes, with_tracking
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.base import Method
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.solution import Solution

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Backtest:
    """One row per context, in time order.

    >>> past = gd.backtest(problem, model, contexts, outcomes, method=gd.Nominal())
    >>> past.decision.shape, past.cost.shape
    (torch.Size([60, 1]), torch.Size([60]))
    """

    decision: Tensor  # [B, ...]
    cost: Tensor  # [B], realized; NaN where the outcome is missing
    solution: Solution
    shift: Tensor  # [B, D], by how many nominal standard deviations tracking moved each cloud
    stretch: Tensor  # [B, D]
    ceiling: Tensor | None = None  # [B], the cost that was promised not to be passed, if one was asked for
    excess: Tensor | None = None  # [B, J], realized, of each chance constraint; above 0 it was broken

    def to_frame(self) -> "pd.DataFrame":
        """The solution's table, with each context's realized cost and its ceiling."""
        ceiling = {} if self.ceiling is None else {"ceiling": self.ceiling.numpy()}
        return self.solution.to_frame().assign(cost=self.cost.numpy(), **ceiling)


def _play_chunk(setup: Setup, rows: Rows, draws: Draws) -> tuple[Solution, dict[str, Tensor]]:
    batch = tracked_batch(setup, rows, draws)
    solution = setup.method.solve_batch(batch)
    return presented(solution, batch), realized(batch, solution.decision, rows)


def backtest(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any,
    outcomes: Any,
    *,
    method: Method,
    track: bool = True,
    delay: int = 0,
    seed: int = 0,
    ceiling: float | None = None,
) -> Backtest:
    """Decide for each context in turn, and cost the decision against its outcome.

    track: correct each cloud from the errors of earlier contexts, which must be in time order.
    delay: how many more contexts pass before an outcome is known. At 0 it is known by the next decision. A
        problem's own delay, such as a lead time, holds if it is longer.
    ceiling: a level such as 0.9, to give each decision a cost that it stays under that often. It adapts to drift.

    outcomes has a row per context, with NaN for what was not recorded. Where it and the scenarios or contexts have
    names, they are matched by them, and dated contexts are put in time order.

    Returns a `Backtest`. Raises `InputError` for bad input, including names that do not match.

    >>> shifted = outcomes + 10  # the world has moved, and the model has not
    >>> tracked = gd.backtest(problem, model, contexts, shifted, method=gd.Nominal())
    >>> frozen = gd.backtest(problem, model, contexts, shifted, method=gd.Nominal(), track=False)
    >>> bool(tracked.cost.mean() < frozen.cost.mean() / 2)
    True
    """
    level = None if ceiling is None else check_level(ceiling)
    request = with_outcomes(problem, nominal, contexts, outcomes, method, seed)
    lag, request = delay_of(request, delay), with_tracking(request, delay) if track else request
    solutions, metrics = zip(*request.each_chunk(_play_chunk, "Backtest", method.uses_fresh_draws))
    solution, found = (
        labelled(list(solutions), request),
        {name: torch.cat([own[name] for own in metrics]) for name in metrics[0]},
    )
    cost, states, ceilings = found.pop("cost"), request.rows.tracking, None
    if states is None:
        assert request.rows.outcomes is not None
        states = torch.stack([torch.zeros_like(request.rows.outcomes), torch.ones_like(request.rows.outcomes)], 1)
    if level is not None:
        assert solution.loss_spread is not None
        parts = (each.cpu().double().numpy() for each in (cost, solution.nominal_loss, solution.loss_spread))
        ceilings = torch.from_numpy(AdaptiveCeiling(level, lag).follow(*parts)).to(cost)
    excess = torch.stack(list(found.values()), 1) if request.setup.problem.constraints else None
    return Backtest(solution.decision, cost, solution, states[:, 0], states[:, 1], ceilings, excess)
