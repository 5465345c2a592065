"""`solve` and `stress_test`: one process, no Ray."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_count
from gdro_dist.generators.adapters import as_sampler, forecast_samples
from gdro_dist.generators.contexts import Records, as_rows, numeric_contexts
from gdro_dist.generators.draws import Draws, from_scenarios
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.base import Method, per_context
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import as_given
from gdro_dist.solver.batch import Batch, make_batch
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
    weights: Any = None,
    start: Any = None,
) -> Solution:
    """The decision of `method` for each context.

    nominal: a TorchGenerator; a sampler(context, n) -> [n, ...]; a torch or SciPy distribution, or another object
        with `.sample`; or ready scenarios, as an array [B, M, ...], GluonTS or darts forecasts, or a table that
        `read_scenarios` takes.
    contexts: one per row, as an array, a DataFrame or dicts. Without any there is one solve, or one per set of
        ready scenarios. Context b's draws depend on (seed, b) alone.
    chunk_size: contexts solved together. The default suits a CPU's cache; raise it on a GPU.
    weights: the probabilities of ready scenarios, [M] or [B, M]. They are scaled to sum to 1.
    start: a Solution or decisions to search from.

    >>> demand = torch.distributions.Normal(40.0, 5.0)
    >>> solution = gd.solve(gd.Newsvendor(9, 1), demand, method=gd.GDRO(radius=4.0))
    >>> bool(46 < solution.decision < 52), str(solution.status[0])
    (True, 'converged')
    """
    start = start.decision if isinstance(start, Solution) else start
    request = Request.checked(problem, nominal, contexts, method, seed, chunk_size, weights)
    return request.solved(start=None if start is None else _finite(start, "start"))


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

    >>> today = gd.stress_test(problem, scenarios, decision=[0.0], method=gd.W2(radius=4.0))
    >>> (today.worst_case_loss - today.nominal_loss).round(decimals=1)
    tensor([18.])
    """
    decision = _finite(decision, "decision")
    return Request.checked(problem, nominal, contexts, method, seed, chunk_size, weights).solved(fixed=decision)


@dataclass(frozen=True)
class Request:
    """The arguments of a solve, checked."""

    problem: DecisionProblem
    model: Any  # a TorchGenerator, a sampler, or scenarios [B, M, ...]
    contexts: Any
    count: int
    method: Method
    seed: int
    chunk_size: int
    weights: Tensor | None  # [B, M]

    @classmethod
    def checked(
        cls, problem: Any, nominal: Any, contexts: Any, method: Any, seed: int, chunk_size: int | None, weights: Any
    ) -> "Request":
        if not isinstance(problem, DecisionProblem):
            raise InputError(f"problem must be a gd.Newsvendor or gd.Problem(loss), got {type(problem).__name__}.")
        if not isinstance(method, Method):
            raise InputError(f"method must be a method object, such as gd.GDRO(radius=1.0); got {method!r}.")
        require_count("seed", seed, 0)
        chunk_size = DEFAULT_CHUNK if chunk_size is None else chunk_size
        require_count("chunk_size", chunk_size)
        contexts = as_rows(contexts)
        if contexts is not None and (not hasattr(contexts, "__len__") or len(contexts) == 0):
            raise InputError("contexts must hold at least one context, one per row. Without any, leave it out.")
        model = nominal if isinstance(nominal, TorchGenerator) else as_sampler(nominal)
        if model is not None:
            if weights is not None:
                raise InputError("weights are for ready scenarios. A model's own draws are equally likely.")
            return cls(
                problem, model, contexts, 1 if contexts is None else len(contexts), method, seed, chunk_size, None
            )
        scenarios, listed = _ready(nominal)
        if contexts is not None and len(contexts) != len(scenarios):
            raise InputError(f"There are {len(contexts)} contexts but scenarios for {len(scenarios)}. Give one each.")
        weights = _probabilities(listed if weights is None else weights, scenarios.shape[:2])
        return cls(problem, scenarios, contexts, len(scenarios), method, seed, chunk_size, weights)

    def chunks(self, fresh: bool = False) -> Iterator[tuple[slice, Draws]]:
        for first in range(0, self.count, self.chunk_size):
            rows, ids = slice(first, first + self.chunk_size), range(self.count)[first : first + self.chunk_size]
            part = None if self.contexts is None else self.contexts[rows]
            if isinstance(self.model, Tensor):
                numeric, weights = numeric_contexts(part), None if self.weights is None else self.weights[rows]
                draws = from_scenarios(self.model[rows].clone(), ids, self.seed, numeric, weights=weights)
                yield rows, replace(draws, records=Records.of(part, numeric))
            else:
                yield rows, draw(self.model, part, ids, self.seed, self.method.samples, self.method.sampling, fresh)

    def batch(self, rows: slice, draws: Draws, start: Tensor | None = None) -> Batch:
        method, budget = self.method, None
        if isinstance(method, GameMethod):
            budget = per_context("budget", method.budget, self.count)[rows].to(draws.scenarios)
        if start is not None:
            bound = self.problem.bind(draws.contexts, draws.outcome_shape, draws.records)
            bound.check_size(draws.scenarios.shape[2])
            start = self._per_context(start, "start", bound, bound.starts(draws.scenarios)[0])[rows]
        batch = make_batch(self.problem, draws, method.radii(self.count)[rows], budget, start, method.takes_rough_start)
        scale = getattr(method, "scale", None)
        if scale is None or isinstance(scale, str) or (scale := as_floats(scale, "scale")).ndim < 2:
            return batch
        if len(scale) not in (1, self.count):
            raise InputError(f"scale has {len(scale)} rows for {self.count} contexts. Give one, or one per context.")
        return replace(batch, scale=scale.expand(self.count, -1)[rows])

    def solved(
        self, start: Tensor | None = None, fixed: Tensor | None = None, adjust: Any = None, watch: Any = None
    ) -> Solution:
        """`adjust(rows, draws)` may replace the model's draws, and `watch(rows, batch, solution)` sees each chunk."""
        solutions = []
        keep_freed_memory()
        with torch.inference_mode(False):
            for rows, draws in self.chunks(self.method.uses_fresh_draws):
                batch = self.batch(rows, draws if adjust is None else adjust(rows, draws), start)
                if fixed is not None:
                    batch = replace(
                        batch, fixed=self._per_context(fixed, "decision", batch.problem, batch.nominal)[rows]
                    )
                solution = self.method.solve_batch(batch)
                if watch is not None:
                    watch(rows, batch, solution)
                solutions.append(_as_given(solution, batch))
        return join_rows(solutions)

    def _per_context(self, decision: Tensor, name: str, problem: DecisionProblem, like: Tensor) -> Tensor:
        shape = (self.count, *as_given(problem, like).shape[1:])
        if decision.shape not in (shape, shape[1:]):
            raise InputError(f"{name} must have shape {list(shape)} or {list(shape[1:])}, got {list(decision.shape)}.")
        return decision.to(like).expand(shape).clone().view(self.count, *like.shape[1:])


def _finite(decision: Any, name: str) -> Tensor:
    decision = as_floats(decision, name).detach()
    if not decision.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity. Give a finite decision.")
    return decision


def _ready(nominal: Any) -> tuple[Tensor, Any]:
    """Scenarios [B, M, ...], and the probabilities that came with them."""
    nominal, weights = forecast_samples(nominal), None
    if isinstance(nominal, str | os.PathLike) or hasattr(nominal, "columns"):
        from gdro_dist.tables.scenarios import ScenarioTable, read_scenarios  # pandas is slow to import

        table = nominal if isinstance(nominal, ScenarioTable) else read_scenarios(nominal)
        nominal, weights = table.values, table.weights
    scenarios = as_floats(nominal, "scenarios").detach()
    if scenarios.ndim < 3 or 0 in scenarios.shape:
        raise InputError(
            f"Ready scenarios must be [contexts, samples, D], got {list(scenarios.shape)}. "
            "For one context, use scenarios[None]."
        )
    if scenarios.shape[1] > MAX_POINTS:
        raise InputError(f"A context may have at most {MAX_POINTS} scenarios, got {scenarios.shape[1]}. Subsample.")
    return scenarios, weights


def _probabilities(weights: Any, shape: torch.Size) -> Tensor | None:
    if weights is None:
        return None
    values = as_floats(weights, "weights").detach().double()
    if values.shape not in (shape, shape[1:]):
        raise InputError(f"weights must have shape {list(shape)} or {list(shape[1:])}, got {list(values.shape)}.")
    if not ((values.isfinite() & (values >= 0)).all() and (values.sum(-1) > 0).all()):
        raise InputError("weights must be finite and at least 0, and not all 0 for any context.")
    return None if (values == values[..., :1]).all() else (values / values.sum(-1, keepdim=True)).expand(shape)


def _as_given(solution: Solution, batch: Batch) -> Solution:
    shape = (*solution.scenarios.shape[:2], *(batch.draws.outcome_shape or (-1,)))
    clouds = {name: getattr(solution, name).reshape(shape) for name in ("scenarios", "nominal_scenarios")}
    return replace(solution, decision=as_given(batch.problem, solution.decision), **clouds)  # type: ignore[arg-type]
