"""`solve` and `stress_test`. They need no Ray."""

import copy
import functools
from dataclasses import replace
from typing import Any

import torch

from gdro_dist.api.gathering import gathered
from gdro_dist.api.pipeline import Rows
from gdro_dist.api.request import Request, Setup, checked
from gdro_dist.core.errors import InputError
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.base import Method
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import as_given
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.loop import record, recording
from gdro_dist.solver.solution import Solution, without_scenarios


def solve(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any = None,
    *,
    method: Method,
    seed: int = 0,
    chunk_size: int | None = None,
    weights: Any = None,
    start: Any = None,
    history: bool = False,
    keep_scenarios: bool = True,
) -> Solution:
    """The decision of `method` for each context.

    problem: a `Problem` made from your loss, or a built-in one such as `Newsvendor`.
    nominal: a TorchGenerator; a sampler(context, n) -> [n, ...]; a torch or SciPy distribution, or another object
        with `.sample`; or ready scenarios, as an array [B, M, ...], GluonTS or darts forecasts, or a table that
        `read_scenarios` takes.
    contexts: one per row, as an array, a DataFrame or dicts. Without any there is one solve, or one per set of
        ready scenarios. Context b's draws depend on (seed, b) alone.
    method: how to decide, such as `Nominal()` or `GDRO(radius)`.
    seed: of the model's draws.
    chunk_size: contexts solved together. By default they are as many as suit the device and its memory.
    weights: the probabilities of ready scenarios, [M] or [B, M]. They are scaled to sum to 1.
    start: a Solution or decisions to search from.
    history: keep each round's objective and divergence, as the frame `Solution.history`.
    keep_scenarios: False leaves the clouds out of the result. They are nearly all of its memory.

    Returns a `Solution` with a row per context. Check its `status`: a solve that fails says so there, and does not
    raise. Raises `InputError` for bad input, including a model that gives NaN.

    >>> demand = torch.distributions.Normal(40.0, 5.0)
    >>> solution = gd.solve(gd.Newsvendor(9, 1), demand, method=gd.GDRO(radius=4.0))
    >>> bool(46 < solution.decision < 52), str(solution.status[0])
    (True, 'converged')
    """
    if getattr(getattr(method, "radius", None), "is_tracked", False):
        raise InputError(
            "This radius was chosen for a tracked model, and solve does not track. Decide with the calibration's "
            "policy(), or calibrate with track=False."
        )
    start = start.decision if isinstance(start, Solution) else start
    request = checked(problem, nominal, contexts, method, seed, chunk_size, weights)
    request = request if start is None else request.with_rows(start=request.decisions(start, "start"))
    return _solved(request, history, keep_scenarios)


def stress_test(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any = None,
    *,
    decision: Any,
    method: Method,
    seed: int = 0,
    chunk_size: int | None = None,
    weights: Any = None,
) -> Solution:
    """The worst case within `method`'s ball for a decision [B, ...], or one for all contexts, as it stands.

    problem, nominal, contexts, seed, chunk_size, weights: as for `solve`, whose errors it has too.

    Returns a `Solution` that holds your decision unchanged.

    >>> today = gd.stress_test(problem, scenarios, decision=[0.0], method=gd.W2(radius=4.0))
    >>> (today.worst_case_loss - today.nominal_loss).round(decimals=1)
    tensor([18.])
    """
    request = checked(problem, nominal, contexts, method, seed, chunk_size, weights)
    return _solved(request.with_rows(fixed=request.decisions(decision, "decision")))


def presented(solution: Solution, batch: Batch) -> Solution:
    """With decisions and scenarios in the shapes that the user gave."""
    shape, clouds = batch.draws.outcome_shape or (-1,), dict[str, Any]()
    for name in ("scenarios", "nominal_scenarios", "constraint_scenarios"):
        if (cloud := getattr(solution, name)) is not None:
            clouds[name] = cloud.reshape(*cloud.shape[:-1], *shape)
    return replace(solution, decision=as_given(batch.problem, solution.decision), **clouds)


def _solve_chunk(keep_scenarios: bool, setup: Setup, rows: Rows, draws: Draws) -> Solution:
    batch = setup.batch(rows, draws)
    solution = presented(setup.method.answer(batch), batch)
    return solution if keep_scenarios else without_scenarios(solution)


def _solve_with_history(keep_scenarios: bool, setup: Setup, rows: Rows, draws: Draws) -> Solution:
    problem = copy.copy(setup.problem)
    problem._rows = torch.arange(len(rows.radius), device=draws.scenarios.device)
    with recording() as entries:
        solution = _solve_chunk(keep_scenarios, replace(setup, problem=problem), rows, draws)
        record(problem, "result", solution.worst_case_loss, solution.divergence)
    return replace(solution, history=entries)


def _history(solutions: list[Solution], request: Request) -> Any:
    import pandas as pd

    entries = [(ids[row], *rest) for part, ids in zip(solutions, request.plan()) for row, *rest in part.history]  # type: ignore[union-attr]
    frame = pd.DataFrame(entries, columns=["context", "solver", "objective", "divergence"])
    frame = frame.dropna(subset="objective").sort_values("context", kind="stable", ignore_index=True)
    frame.insert(1, "round", frame.groupby("context").cumcount())
    names = request.labels.contexts
    return frame.assign(context=[names[row] for row in frame.context]) if names else frame


def _solved(request: Request, history: bool = False, keep_scenarios: bool = True) -> Solution:
    action = functools.partial(_solve_with_history if history else _solve_chunk, keep_scenarios)
    parts = request.each_chunk(action, "Solving", request.setup.method.needs())
    if not history:
        return gathered(parts, request)
    solutions = list(parts)
    return replace(gathered(solutions, request), history=_history(solutions, request))
