"""The solves and the losses that fill a ledger's rows."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.api.gathering import gathered
from gdro_dist.api.pipeline import Rows
from gdro_dist.api.request import Request, Setup
from gdro_dist.api.solving import presented
from gdro_dist.calibration.history import realized
from gdro_dist.calibration.ledger import Ledger, blank_rows
from gdro_dist.calibration.tracking import standardised
from gdro_dist.core.precision import wide
from gdro_dist.generators.contexts import Records, numeric_contexts
from gdro_dist.generators.draws import Draws, from_scenarios
from gdro_dist.methods.nominal import Nominal
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.solution import Solution


def _readings(draws: Draws) -> dict[str, Tensor]:
    center, spread = (wide(unit[:, 0]) for unit in draws.standard_units())
    return {"center": center, "spread": spread, "quantiles": standardised(draws, center)[0]}


def _read_chunk(setup: Setup, rows: Rows, draws: Draws) -> dict[str, Tensor]:
    return _readings(draws)


def _decide_chunk(for_ledger: bool, setup: Setup, rows: Rows, draws: Draws) -> tuple[Solution, dict[str, Tensor]]:
    batch = setup.batch(rows, draws)
    solution = setup.method.answer(batch)
    extras = {} if rows.outcomes is None else realized(batch.problem, draws, solution.decision, rows.outcomes)
    if for_ledger:
        untracked = batch if rows.tracking is None else setup.batch(replace(rows, tracking=None), draws)
        plain = Nominal().solve_batch(untracked)
        extras = _readings(draws) | {"decisions": torch.stack([solution.decision, plain.decision], 1).cpu()}
    return presented(solution, batch), extras


def _joined(parts: Any) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def solved(request: Request, title: str, for_ledger: bool = False) -> tuple[Solution, dict[str, Tensor]]:
    """Also the realized metrics, if the request has outcomes; or else the ledger's columns."""
    action = functools.partial(_decide_chunk, for_ledger)
    solutions, extras = zip(*request.each_chunk(action, title, request.setup.method.needs()))
    return gathered(list(solutions), request), _joined(extras)


def decided_rows(request: Request) -> tuple[Solution, np.ndarray]:
    """The ledger's rows for new decisions, but for what only the policy knows."""
    solution, columns = solved(request, "Deciding", for_ledger=True)
    rows = blank_rows(request.count, columns["center"].shape[1], columns["decisions"].shape[2:])
    for name, values in columns.items():
        rows[name] = values.numpy()
    rows["moments"] = np.stack(solution.loss_moments(), 1)
    return solution, rows


def read_again(rows: np.ndarray, places: Any, request: Request) -> None:
    """Put what the request's model makes of its contexts in these places."""
    for name, values in _joined(list(request.each_chunk(_read_chunk, "Reading the model"))).items():
        rows[name][places] = values.numpy()


def costs_of(problem: DecisionProblem, ledger: Ledger, rows: np.ndarray, contexts: Any) -> np.ndarray:
    """[B, 2]: what both decisions of these rows cost against their outcomes, which are whole."""
    dtype = torch.float64 if ledger.is_double else torch.float32
    outcomes, decisions = (torch.tensor(rows[name].copy(), dtype=dtype) for name in ("outcome", "decisions"))
    numeric = numeric_contexts(contexts)
    draws = from_scenarios(outcomes.view(len(rows), 1, *ledger.outcome_shape), range(len(rows)), 0, numeric)
    bound = problem.bind(draws.contexts, draws.outcome_shape, Records.of(contexts, numeric))
    bound.check(draws.scenarios)
    return torch.stack([realized(bound, draws, each, outcomes)["cost"] for each in decisions.unbind(1)], 1).numpy()
