"""A call from Python, checked and matched by name, as work that can be done chunk by chunk anywhere."""

import contextvars
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.context_shift import ContextShift, with_columns_placed
from gdro_dist.api.pipeline import DrawPlan, Rows, batch_of, first_start
from gdro_dist.core.errors import InputError, notice, require_count
from gdro_dist.core.memory import contexts_that_fit
from gdro_dist.core.progress import progress
from gdro_dist.core.tensors import as_floats, keep_freed_memory
from gdro_dist.generators.adapters import as_model
from gdro_dist.generators.contexts import as_rows
from gdro_dist.generators.draws import Draws, Needs
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.ready import read_ready
from gdro_dist.generators.sampler import columns_of, responds_to_context
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.base import Method, per_context
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.feasible import Polytope
from gdro_dist.problems.protocols import NamedCoordinates, as_given, ignores_contexts, offers
from gdro_dist.problems.support import within
from gdro_dist.solver.batch import Batch
from gdro_dist.tables.labels import Labels, aligned, as_pandas, by_name, is_pandas, names_in, names_of, positions

_HOST_CHUNK, _DEVICE_CHUNK = 16, 4096  # the most contexts: more would leave a CPU's cache, or gain nothing on a GPU
_SMALL_TABLE = 2048  # numbers in a context's scenarios
_DRAWS_HELD = 4  # times the size of a chunk's draws, for the work of making and tracking them
_ONE_SET = Needs()


@dataclass(frozen=True)
class Setup:
    """What all chunks of a call share."""

    problem: DecisionProblem
    method: Method

    def batch(self, rows: Rows, draws: Draws) -> Batch:
        problem = within(self.problem, getattr(self.method, "support", None))
        return batch_of(problem, rows, draws, self.method.nominal_tolerance)


Action = Callable[[Setup, Rows, Draws], Any]  # what is done with one chunk
Executor = Callable[["Request", DrawPlan, Action], Iterator[Any]]  # each chunk's result, in order


def _in_this_process(request: "Request", plan: DrawPlan, action: Action) -> Iterator[Any]:
    keep_freed_memory()
    for ids in request.plan():
        with torch.inference_mode(False):
            rows = request.rows[ids.start : ids.stop]
            (draws,) = plan.fill(request.model, rows, list(ids)).values()
            result = action(request.setup, rows, draws)
        yield result


executor = contextvars.ContextVar[Executor]("executor", default=_in_this_process)


@dataclass(frozen=True)
class Request:
    setup: Setup
    model: Any  # a TorchGenerator or a sampler; None for ready scenarios
    rows: Rows
    labels: Labels
    seed: int
    chunk_size: int

    @property
    def count(self) -> int:
        return len(self.rows.radius)

    @property
    def outcomes(self) -> Tensor:
        """[B, D], for a request that has them. NaN is an outcome that was not recorded."""
        assert self.rows.outcomes is not None
        return self.rows.outcomes

    def plan(self) -> list[range]:
        return [range(self.count)[first : first + self.chunk_size] for first in range(0, self.count, self.chunk_size)]

    def with_rows(self, **changes: Any) -> "Request":
        return replace(self, rows=replace(self.rows, **changes))

    def reordered(self, order: Sequence[int]) -> "Request":
        named = {name: getattr(self.labels, name) for name in ("contexts", "cutoffs")}
        labels = replace(self.labels, **{name: axis and [axis[row] for row in order] for name, axis in named.items()})
        return replace(self, rows=self.rows[list(order)], labels=labels)

    def draw_plan(self, needs: Needs) -> DrawPlan:
        sampling = self.setup.method.samples, self.setup.method.sampling
        needs |= Needs(support=self.rows.tracking is not None, source=bool(self.setup.problem.constraints))
        return DrawPlan(self.seed, {sampling: needs}, self.labels.columns)

    def first_draws(self) -> Draws:
        return self.draw_plan(_ONE_SET).fill(self.model, self.rows[:1], [0]).popitem()[1]

    def each_chunk(self, action: Action, title: str, needs: Needs = _ONE_SET) -> Iterator[Any]:
        """Here, or on the cluster that is open. The chunks are the same either way."""
        with progress(title, self.count, "contexts") as tick:
            for result, ids in zip(executor.get()(self, self.draw_plan(needs), action), self.plan(), strict=True):
                tick(len(ids))
                yield result

    def each_outcome(self, measure: Callable[[Draws, Tensor], Any], title: str) -> Iterator[Any]:
        """measure(draws, outcomes) for each chunk."""
        return self.each_chunk(lambda _, rows, draws: measure(draws, rows.outcomes), title)  # type: ignore[arg-type]

    def table(self, values: Any, name: str) -> Any:
        """A DataFrame's rows and columns in this request's order, where both sides have names."""
        if not is_pandas(values) or values.ndim != 2:
            return values
        if (rows := names_of(values.index)) and self.labels.contexts:
            values = values.take(positions(self.labels.contexts, rows, f"The rows of {name}", "the contexts"))
        if (columns := names_of(values.columns)) and self.labels.columns:
            values = values.take(positions(self.labels.columns, columns, f"The columns of {name}", "the scenarios"), 1)
        return values.to_numpy()

    def decisions(self, values: Any, name: str) -> Tensor:
        """A decision for each context [B, ...], from those or from one for all."""
        shape = (self.count, *as_given(*first_start(self.setup.problem, self.first_draws())).shape[1:])
        # A decision's entries have the outcomes' names only if there is one for each coordinate.
        has_names = list(shape[1:]) == [len(self.labels.columns or ())]
        named = self if has_names else replace(self, labels=Labels(self.labels.contexts))
        decision = as_floats(aligned(named.table(as_pandas(values), name), named.labels.columns, name), name).detach()
        if not decision.isfinite().all():
            raise InputError(f"{name} holds NaN or infinity. Give a finite decision.")
        if decision.shape not in (shape, shape[1:]):
            raise InputError(f"{name} must have shape {list(shape)} or {list(shape[1:])}, got {list(decision.shape)}.")
        return decision.expand(shape).contiguous()


def checked(
    problem: Any,
    nominal: Any,
    contexts: Any,
    method: Any,
    seed: int,
    chunk_size: int | None,
    weights: Any,
    count: int | None = None,
) -> Request:
    """`count` is the number of contexts, if they are not given but something else tells it."""
    if not isinstance(problem, DecisionProblem):
        raise InputError(
            f"problem must be a gd.Problem(loss) or another gd.DecisionProblem, got {type(problem).__name__}."
        )
    if not isinstance(method, Method):
        raise InputError(f"method must be a method object, such as gd.GDRO(radius=1.0); got {method!r}.")
    require_count("seed", seed, 0)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    nominal, contexts = as_pandas(nominal), as_pandas(contexts)
    names, contexts = names_of(contexts.index) if is_pandas(contexts) else None, as_rows(contexts)
    if contexts is not None and (not hasattr(contexts, "__len__") or len(contexts) == 0):
        raise InputError("contexts must hold at least one context, one per row. Without any, leave it out.")
    count, scenarios = count if contexts is None else len(contexts), None
    model = as_model(nominal)
    if model is None:
        ready = read_ready(nominal, count)
        scenarios, count = ready.scenarios, len(ready.scenarios)
        labels = replace(ready.labels, contexts=ready.labels.contexts or names)
        if names and ready.labels.contexts:
            order = positions(ready.labels.contexts, names, "The rows of contexts", "the scenarios")
            contexts = [contexts[row] for row in order]
        if contexts is not None and len(contexts) != count:
            raise InputError(f"There are {len(contexts)} contexts but scenarios for {count}. Give one each.")
        weights = _probabilities(ready.weights if weights is None else ready.ordered(weights), scenarios.shape[:2])
    elif weights is not None:
        raise InputError("weights are for ready scenarios. A model's own draws are equally likely.")
    else:
        first = None if contexts is None else contexts[0]
        columns = None if isinstance(model, TorchGenerator) else columns_of(model, first, method.samples, seed)
        labels = Labels(names, columns)
    if contexts is not None and ignores_contexts(problem) and not getattr(model, "reads_contexts", model is not None):
        notice(
            "The contexts reach neither the model nor the loss, so they change nothing. A sampler takes them as "
            "(context, n), and a loss as its third argument."
        )
    elif getattr(model, "module", None) is not None and responds_to_context(model, contexts) is False:
        notice("The model gave the same draws for different contexts. gd.inspect_model shows how it is called.")
    if isinstance(getattr(method, "family", None), ContextShift) and contexts is not None:
        labels = replace(labels, fields=list(contexts[0].keys()) if hasattr(contexts[0], "keys") else None)
        method = with_columns_placed(method, labels.fields)
    problem, labels = in_order(problem, labels)
    method, rows = _settings(method, labels, count or 1)
    rows = replace(rows, contexts=contexts, scenarios=scenarios, weights=weights)
    request = Request(Setup(problem, method), model, rows, labels, seed, chunk_size or 1)
    return request if chunk_size or request.count == 1 else replace(request, chunk_size=_default_chunk(request))


def _default_chunk(request: Request) -> int:
    """As many contexts as suit the device, and as have room for their draws. A method may solve fewer at a time."""
    cloud = request.first_draws().scenarios
    sets = 1 if request.model is None else 1 + request.setup.method.needs().fresh
    fitting = contexts_that_fit(_DRAWS_HELD * sets * cloud.nbytes, cloud.device)
    is_small_table = request.rows.scenarios is not None and cloud.numel() <= _SMALL_TABLE
    on_host = 4 * _HOST_CHUNK if is_small_table else _HOST_CHUNK
    return min(fitting, on_host if cloud.is_cpu else _DEVICE_CHUNK)


def in_order(problem: DecisionProblem, labels: Labels) -> tuple[DecisionProblem, Labels]:
    """The problem with its named settings in the order of the outcomes, and the names that then hold."""
    if offers(problem, NamedCoordinates):
        problem, columns = problem.aligned(labels.columns)
        labels = replace(labels, columns=columns)
    for name in ("outcome_floor", "outcome_ceiling"):
        if names_in(limit := getattr(problem, name)):
            setattr(problem := copy.copy(problem), name, aligned(limit, labels.columns, name))
    return problem, labels


def _settings(method: Method, labels: Labels, count: int) -> tuple[Method, Rows]:
    """The method with its named settings in order, and those of its settings that are for each context."""
    wanted = {"radius": labels.contexts, "budget": labels.contexts, "scale": labels.columns}
    named = {name: names for name, names in wanted.items() if by_name(getattr(method, name, None))[0]}
    ordered = {name: aligned(getattr(method, name), order, name) for name, order in named.items()}
    method = replace(method, **ordered) if named else method
    if labels.columns and (names := getattr(support := getattr(method, "support", None), "names", None)):
        order = positions(labels.columns, names, "The support's names", "the scenarios")
        if isinstance(support, Polytope):
            positions(names, labels.columns, "The scenarios' names", "the support's rows")
        method = replace(method, support=support.reordered(order))  # type: ignore[call-arg, union-attr]
    budget = per_context("budget", method.budget, count) if isinstance(method, GameMethod) else None
    scale = getattr(method, "scale", None)
    if scale is None or isinstance(scale, str) or (scale := as_floats(scale, "scale")).ndim < 2:
        return method, Rows(method.radii(count), budget=budget)
    if len(scale) not in (1, count):
        raise InputError(f"scale has {len(scale)} rows for {count} contexts. Give one, or one per context.")
    return method, Rows(method.radii(count), budget=budget, scale=scale.expand(count, -1))


def _probabilities(weights: Any, shape: torch.Size) -> Tensor | None:
    if weights is None:
        return None
    values = as_floats(weights, "weights").detach().double()
    if values.shape not in (shape, shape[1:]):
        raise InputError(f"weights must have shape {list(shape)} or {list(shape[1:])}, got {list(values.shape)}.")
    if not ((values.isfinite() & (values >= 0)).all() and (values.sum(-1) > 0).all()):
        raise InputError("weights must be finite and at least 0, and not all 0 for any context.")
    return None if (values == values[..., :1]).all() else (values / values.sum(-1, keepdim=True)).expand(shape)
