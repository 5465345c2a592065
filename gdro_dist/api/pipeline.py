"""The one way from a chunk of contexts to a `Batch`: draw, correct by tracking, and solve the nominal problem.

Calls from Python and runs of a config both take it. On a cluster, an actor may make the draws and a task the batch.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.core.datasets import rows_at
from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import mapped
from gdro_dist.generators.contexts import Records, numeric_contexts
from gdro_dist.generators.draws import Draws, Needs, from_scenarios
from gdro_dist.generators.sampler import draw
from gdro_dist.generators.source import Source
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import support_of
from gdro_dist.solver.batch import Batch, bound_to, make_batch
from gdro_dist.solver.tolerance import EXACT, Tolerance

Sampling = tuple[int, str] | tuple[int, str, int]  # how many samples, of which kind, and of which member of a mixture


def model_for(sampling: Sampling, model: Any) -> Any:
    return model.models[sampling[2]] if len(sampling) == 3 and model is not None else model


@dataclass(frozen=True)
class Rows:
    """All that a call has for each context. Every field that is not None has a row per context."""

    radius: Tensor
    contexts: Any = None
    scenarios: Tensor | None = None
    weights: Tensor | None = None
    budget: Tensor | None = None
    scale: Tensor | None = None
    start: Tensor | None = None
    fixed: Tensor | None = None
    tracking: Tensor | None = None
    outcomes: Tensor | None = None
    ids: list[int] | None = None  # what the draws depend on, in place of each context's position

    def __getitem__(self, index: slice | list[int]) -> "Rows":
        rows = range(len(self.radius))[index] if isinstance(index, slice) else index
        part = mapped(self, lambda values: rows_at(values, rows))
        # A view would be sent to a worker with all that it is a view of.
        return mapped(part, lambda values: values.clone() if isinstance(values, Tensor) else values)


@dataclass(frozen=True)
class DrawPlan:
    """What a model is asked for. Methods with the same sampling share their draws."""

    seed: int
    samplings: dict[Sampling, Needs]
    columns: list[Any] | None = None  # which a sampler's named draws are put in the order of

    @classmethod
    def of(cls, seed: int, wanted: Iterable[tuple[Sampling, Needs]], columns: list[Any] | None) -> "DrawPlan":
        samplings: dict[Sampling, Needs] = {}
        for sampling, needs in wanted:
            samplings[sampling] = samplings.get(sampling, needs) | needs
        return cls(seed, samplings, columns)

    def _drawn(self, model: Any, contexts: Any, ids: list[int], sampling: Sampling) -> Draws:
        model = model_for(sampling, model)
        draws = draw(model, contexts, ids, self.seed, sampling[0], sampling[1], self.samplings[sampling], self.columns)
        if draws.is_table or not self.samplings[sampling].source:
            return draws
        return replace(draws, source=Source(model, contexts, ids, self.seed, sampling[0], self.columns))

    def fill(self, model: Any, rows: Rows | Tensor, ids: list[int]) -> dict[Sampling, Draws]:
        """A config gives a bare tensor: the contexts, or without a model the scenarios."""
        if isinstance(rows, Tensor):
            rows = Rows(torch.zeros(len(ids)), *((None, rows) if model is None else (rows, None)))
        ids = rows.ids or ids
        if rows.scenarios is None:
            return {sampling: self._drawn(model, rows.contexts, ids, sampling) for sampling in self.samplings}
        if rows.scenarios.ndim < 3:
            raise InputError(f"Ready scenarios must be [contexts, samples, D], got {list(rows.scenarios.shape)}.")
        numeric = numeric_contexts(rows.contexts)
        draws = from_scenarios(rows.scenarios, ids, self.seed, numeric, weights=rows.weights)
        return dict.fromkeys(self.samplings, replace(draws, records=Records.of(rows.contexts, numeric)))

    @property
    def needs_weights(self) -> bool:
        """Whether a solve on these draws must call the generator itself."""
        return self.needs_source or any(needs.weights for needs in self.samplings.values())

    @property
    def needs_source(self) -> bool:
        return any(needs.source for needs in self.samplings.values())


def tracked(draws: Draws, states: Tensor, problem: DecisionProblem) -> Draws:
    """The draws shifted and stretched by states [B, 2, D], within the support."""
    shift, stretch = states.to(draws.scenarios).split(1, 1)
    center, spread = draws.standard_units()
    correction = torch.cat([center * (1 - stretch) + spread * shift, stretch], 1)
    corrected = draws.corrected(correction, support_of(bound_to(problem, draws), draws.scenarios))
    return replace(corrected, center=draws.center + spread * shift, spread=draws.spread * stretch)


def first_start(problem: DecisionProblem, draws: Draws) -> tuple[DecisionProblem, Tensor]:
    """The problem for these draws' contexts, and decisions [B, ...] of the shape that it solves for."""
    bound = problem.bind(draws.contexts, draws.outcome_shape, draws.records)
    bound.check_size(draws.scenarios.shape[2])
    return bound, bound.starts(draws.scenarios)[0]


def batch_of(problem: DecisionProblem, rows: Rows, draws: Draws, tolerance: Tolerance = EXACT) -> Batch:
    """The `tolerance` says how far the nominal problem is solved."""
    draws = draws if rows.tracking is None else tracked(draws, rows.tracking, problem)
    budget = None if rows.budget is None else rows.budget.to(draws.scenarios)
    start = None if rows.start is None else rows.start.to(draws.scenarios).view(first_start(problem, draws)[1].shape)
    batch = make_batch(problem, draws, rows.radius, budget, start, tolerance)
    fixed = None if rows.fixed is None else rows.fixed.to(batch.nominal).view(batch.nominal.shape)
    return replace(batch, scale=rows.scale, fixed=fixed)
