"""`solve` and `stress_test`: one process, no Ray."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_count
from gdro_dist.generators.sampler import Draws, TorchGenerator, draw, from_scenarios, numeric_contexts
from gdro_dist.methods.base import Method, per_context
from gdro_dist.methods.game import GameMethod
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.batch import make_batch
from gdro_dist.solver.solution import Solution
from gdro_dist.tensors import as_floats, join_rows, keep_freed_memory
from gdro_dist.transport.divergence import MAX_POINTS

DEFAULT_CHUNK = 16


def solve(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any = None,
    *,
    method: Method,
    seed: int = 0,
    chunk_size: int | None = None,
) -> Solution:
    """The decision of `method` for each context.

    nominal: a TorchGenerator, a sampler(context, n) -> [n, D], or ready scenarios, as an array [B, M, D]
        or a table that `read_scenarios` takes.
    contexts: one per row; optional with ready scenarios. Context b's draws depend on (seed, b) alone.
    chunk_size: contexts solved together. The default suits a CPU's cache; raise it on a GPU.
    """
    return _solve(problem, nominal, contexts, method, seed, chunk_size, None)


def stress_test(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any = None,
    *,
    decision: Any,
    method: Method,
    seed: int = 0,
    chunk_size: int | None = None,
) -> Solution:
    """The worst case within `method`'s ball for a decision [B, ...], or one for all contexts, as it stands."""
    decision = as_floats(decision, "decision").detach()
    if not decision.isfinite().all():
        raise InputError("decision holds NaN or infinity. Give a finite decision.")
    return _solve(problem, nominal, contexts, method, seed, chunk_size, decision)


def _solve(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any,
    method: Method,
    seed: int,
    chunk_size: int | None,
    decision: Tensor | None,
) -> Solution:
    if not isinstance(problem, DecisionProblem):
        raise InputError(f"problem must be a gd.Newsvendor or gd.Problem(loss), got {type(problem).__name__}.")
    if not isinstance(method, Method):
        raise InputError(f"method must be a method object, such as gd.GDRO(radius=1.0); got {method!r}.")
    require_count("seed", seed, 0)
    chunk_size = DEFAULT_CHUNK if chunk_size is None else chunk_size
    require_count("chunk_size", chunk_size)
    nominal, count = _checked_model(nominal, contexts)
    radii = method.radii(count)
    budgets = per_context("budget", method.budget, count) if isinstance(method, GameMethod) else None
    solutions = []
    keep_freed_memory()
    with torch.inference_mode(False):
        for rows, draws in _chunks(nominal, contexts, count, method, seed, chunk_size):
            budget = None if budgets is None else budgets[rows].to(draws.scenarios)
            batch = make_batch(problem, draws, radii[rows], budget)
            if decision is not None:
                batch = dataclasses.replace(batch, fixed=_for_contexts(decision, batch.nominal, count)[rows])
            solutions.append(method.solve_batch(batch))
    return join_rows(solutions)


def _checked_model(nominal: Any, contexts: Any) -> tuple[Any, int]:
    """The nominal model, with ready scenarios as a tensor, and the number of contexts."""
    if isinstance(nominal, torch.nn.Module):
        raise InputError("Wrap the module with its latent size: gd.TorchGenerator(module, latent_dim=...).")
    if isinstance(nominal, TorchGenerator) or callable(nominal):
        if not hasattr(contexts, "__len__") or len(contexts) == 0:
            raise InputError("A generator needs contexts, one per row. Without any, pass torch.zeros(1, 1).")
        return nominal, len(contexts)
    if isinstance(nominal, str | os.PathLike) or hasattr(nominal, "columns"):
        from gdro_dist.data.scenarios import ScenarioTable, read_scenarios  # pandas is slow to import

        nominal = (nominal if isinstance(nominal, ScenarioTable) else read_scenarios(nominal)).values
    scenarios = as_floats(nominal, "scenarios").detach()
    if scenarios.ndim != 3 or 0 in scenarios.shape:
        raise InputError(
            f"Ready scenarios must be [contexts, samples, D], got {list(scenarios.shape)}. "
            "For one context, use scenarios[None]."
        )
    if scenarios.shape[1] > MAX_POINTS:
        raise InputError(f"A context may have at most {MAX_POINTS} scenarios, got {scenarios.shape[1]}. Subsample.")
    if contexts is not None and len(contexts) != len(scenarios):
        raise InputError(f"There are {len(contexts)} contexts but scenarios for {len(scenarios)}. Give one each.")
    return scenarios, len(scenarios)


def _chunks(
    nominal: Any, contexts: Any, count: int, method: Method, seed: int, size: int
) -> Iterator[tuple[slice, Draws]]:
    contexts = contexts.to_numpy() if hasattr(contexts, "to_numpy") else contexts
    for first in range(0, count, size):
        rows, ids = slice(first, first + size), range(first, min(first + size, count))
        part = None if contexts is None else contexts[rows]
        if isinstance(nominal, Tensor):
            yield rows, from_scenarios(nominal[rows].clone(), ids, seed, numeric_contexts(part))
        else:
            yield (rows, draw(nominal, part, ids, seed, method.samples, method.sampling, method.uses_fresh_draws))


def _for_contexts(decision: Tensor, like: Tensor, count: int) -> Tensor:
    shape = (count, *like.shape[1:])
    if decision.shape not in (shape, shape[1:]):
        raise InputError(f"decision must have shape {list(shape)} or {list(shape[1:])}, got {list(decision.shape)}.")
    return decision.to(like).expand(shape)
