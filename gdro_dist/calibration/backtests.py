"""`backtest`: a method played over past contexts, in time order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.api.request import Request
from gdro_dist.calibration import entries
from gdro_dist.calibration.ceilings import AdaptiveCeiling, check_level
from gdro_dist.calibration.clock import Clock, times_of
from gdro_dist.calibration.history import errors_of, in_time_order, with_outcomes
from gdro_dist.calibration.keys import keyed, keys_of
from gdro_dist.calibration.learning import Learnt, replayed, tracking_along
from gdro_dist.calibration.ledger import blank_rows
from gdro_dist.calibration.policy import Policy
from gdro_dist.calibration.tracking import Tracker
from gdro_dist.core.errors import InputError
from gdro_dist.core.estimates import mean_interval
from gdro_dist.core.printing import Summarised
from gdro_dist.methods.base import Method
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.solution import Solution


@dataclass(frozen=True, repr=False)
class Backtest(Summarised):
    """One row per context, in time order.

    decision: [B, ...].
    cost: [B], realized; NaN where the outcome is missing.
    solution: the `Solution` of all the contexts.
    shift: [B, D], by how many nominal standard deviations tracking moved each cloud.
    stretch: [B, D], by what factor it stretched each.
    ceiling: [B], the cost that was promised not to be passed, if one was asked for.
    excess: [B, J], realized, of each chance constraint; above 0 it was broken.
    tracks: whether the model was tracked.
    periods: [B]: rows that were decided at one time share a number.

    >>> past = gd.backtest(problem, model, contexts, outcomes, method=gd.Nominal())
    >>> past.decision.shape, past.cost.shape
    (torch.Size([60, 1]), torch.Size([60]))
    """

    decision: Tensor
    cost: Tensor
    solution: Solution
    shift: Tensor
    stretch: Tensor
    ceiling: Tensor | None = None
    excess: Tensor | None = None
    tracks: bool = False
    periods: np.ndarray | None = None

    def __repr__(self) -> str:
        known, held = self.cost.isfinite(), ""
        if self.ceiling is not None:
            held = f" {(self.cost <= self.ceiling)[known].float().mean():.0%} of the costs stayed under their ceilings."
        return (
            f"Backtest of {len(self.cost)} decisions, {'with' if self.tracks else 'without'} tracking. "
            f"The mean cost was {self.cost[known].mean():.4g}.{held}"
        )

    def to_frame(self) -> pd.DataFrame:
        """The solution's table, with each context's realized cost and its ceiling."""
        return self.solution.to_frame().assign(cost=self.cost.numpy())

    def compare(self, other: "Backtest") -> tuple[float, float, float]:
        """This mean cost less that of the `other` backtest on the same contexts, and the ends of its 95% interval."""
        if self.cost.shape != other.cost.shape:
            raise InputError("The two backtests have different contexts. Run both on the same ones.")
        gaps = (self.cost - other.cost).double().numpy()
        known, periods = np.isfinite(gaps), np.arange(len(gaps)) if self.periods is None else self.periods
        return float(gaps[known].mean()), *mean_interval(gaps[known], periods[known], is_ordered=True)

    def plot(self) -> Any:
        """Matplotlib axes with each realized cost, under its ceiling."""
        from gdro_dist.core.figures import costs_over_time

        times = times_of(self.solution.labels and self.solution.labels.contexts)  # type: ignore[arg-type]
        ceilings = None if self.ceiling is None else self.ceiling.numpy()
        return costs_over_time(np.arange(len(self.cost)) if times is None else times, self.cost.numpy(), ceilings)


_Played = tuple[Solution, dict[str, Tensor], Tensor | None]  # with the realized metrics, and the tracker's states


def _with_ceilings(solution: Solution, ceilings: Any) -> Solution:
    return replace(solution, ceiling=torch.tensor(ceilings, dtype=torch.float64).to(solution.nominal_loss))


def _of_a_method(request: Request, clock: Clock, track: bool, level: float | None) -> _Played:
    """Tracking reads no decision, so it comes first, and the solves then run side by side."""
    states = Tracker().replay(*errors_of(request), clock) if track else None
    solution, metrics = entries.solved(request.with_rows(tracking=states), "Backtest")
    if level is not None:
        costs = metrics["cost"].double().numpy()
        ceilings = AdaptiveCeiling(level, clock.lag).replay(costs, *solution.loss_moments(), clock)
        solution = _with_ceilings(solution, ceilings)
    return solution, metrics, states


def _of_a_policy(request: Request, clock: Clock, policy: Policy) -> _Played:
    """Likewise, on the rows that its ledger would get."""
    start, known = policy._kept.learnt, policy._kept.state.context_range
    rows = blank_rows(request.count, request.outcomes.shape[1], ())
    rows["outcome"] = request.outcomes.numpy()
    if known is not None and request.rows.contexts is not None:
        rows["stray"] = list(map(known.stray, request.rows.contexts))
    entries.read_again(rows, slice(None), request)
    states = tracking_along(start, rows, clock)
    solution, metrics = entries.solved(request.with_rows(tracking=states), "Backtest")
    rows["moments"], rows["scored_cost"] = np.stack(solution.loss_moments(), 1), metrics["cost"].numpy()
    return _with_ceilings(solution, replayed(start, rows, clock, Learnt.ceiling_of)), metrics, states


def backtest(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any,
    outcomes: Any,
    *,
    method: Method | None = None,
    track: bool = True,
    delay: int = 0,
    seed: int = 0,
    ceiling: float | None = None,
    policy: Policy | None = None,
    decided: Any = None,
    known: Any = None,
) -> Backtest:
    """Decide for each context in turn, and cost the decision against its outcome.

    track: correct each cloud from the errors of earlier contexts, which must be in time order.
    delay: how many more contexts pass before an outcome is known. At 0 it is known by the next decision. A
        problem's own delay, such as a lead time, holds if it is longer.
    ceiling: a level such as 0.9, to give each decision a cost that it stays under that often. It is infinite until
        there are enough outcomes for that, and adapts to drift.
    policy: a `Policy` to play in place of `method`, `track`, `seed` and `ceiling`. The decisions are those that its
        `decide` and `observe` would give. The policy itself is left unchanged.
    decided, known: when each row's decision was made and its outcome known, as dates, numbers or a column of the
        contexts. By default a row is decided on its date, with all that share it, and is known by the next date.
        A table with a `cutoff` is decided then, and known on its date.

    outcomes has a row per context, with NaN for what was not recorded. Where it and the scenarios or contexts have
    names, they are matched by them, and dated contexts are put in time order.

    nominal: the model, or ready scenarios, as for `solve`.

    Returns a `Backtest`. Raises `InputError` for bad input, including names that do not match.

    >>> shifted = outcomes + 10  # the world has moved, and the model has not
    >>> tracked = gd.backtest(problem, model, contexts, shifted, method=gd.Nominal())
    >>> frozen = gd.backtest(problem, model, contexts, shifted, method=gd.Nominal(), track=False)
    >>> bool(tracked.cost.mean() < frozen.cost.mean() / 2)
    True
    """
    if (method is None) == (policy is None):
        raise InputError("A backtest plays either a method or a policy. Give one of method= and policy=.")
    played, seed = (method, seed) if policy is None else (policy.method, policy.seed)
    request = with_outcomes(problem, nominal, contexts, outcomes, played, seed)
    request, clock = in_time_order(request, outcomes, delay, decided, known)
    if policy is None:
        level = None if ceiling is None else check_level(ceiling)
        solution, metrics, states = _of_a_method(request, clock, track, level)
    else:
        solution, metrics, states = _of_a_policy(replace(keyed(request, keys_of(request)), chunk_size=1), clock, policy)
    tracks = states is not None
    if states is None:
        states = torch.stack([torch.zeros_like(request.outcomes), torch.ones_like(request.outcomes)], 1)
    excesses = [values for name, values in metrics.items() if name.startswith("excess") and problem.constraints]
    limits = None if solution.ceiling is None else solution.ceiling.cpu()
    excess = torch.stack(excesses, 1) if excesses else None
    cost, (shift, stretch) = metrics["cost"], states.unbind(1)
    return Backtest(solution.decision, cost, solution, shift, stretch, limits, excess, tracks, clock.period)
