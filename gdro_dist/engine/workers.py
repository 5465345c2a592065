"""What runs on the cluster: generator actors, solve tasks and training tasks.

A worker never raises a user's exception. It returns it with the context's id, so Ray retries only work that was lost.
It raises `Late` if a chunk runs past its limit.
"""

import contextlib
import functools
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import ray
import torch

from gdro_dist.api.pipeline import DrawPlan, Sampling, model_for
from gdro_dist.core.datasets import Chunk
from gdro_dist.core.errors import Notice, notice
from gdro_dist.core.progress import stopwatch
from gdro_dist.core.tensors import keep_freed_memory
from gdro_dist.engine.devices import device_name, worker_device
from gdro_dist.engine.head import USER_HOME
from gdro_dist.engine.packing import packed
from gdro_dist.engine.shipping import Parcel
from gdro_dist.engine.watchdog import Late, Overrun, alarm, paced
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.mixture import Mixture
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.kinds.recipe import Recipe
from gdro_dist.runs.passes import Failure

_CANCEL_SECONDS = 5.0
_ANYWHERE = "DEFAULT"  # or a Tune trial's tasks would stay in its placement group, and starve


def served_draws(plan: DrawPlan, drawn: dict[Sampling, Draws]) -> dict[Sampling, Draws]:
    """On the host, and without the generator. The latents go too, unless the solve will run it."""
    kept = drawn if plan.needs_weights else {sampling: draws.without_latents() for sampling, draws in drawn.items()}
    return {sampling: draws.moved("cpu", None) for sampling, draws in kept.items()}


@dataclass(frozen=True)
class Work:
    """A few chunks in a row, which travel and run as one task. Each is still drawn and solved by itself."""

    contexts: Chunk
    chunks: list[tuple[int, int]]  # each one's number in its pass, and its count of contexts
    is_whole: bool = True  # no context was left out of them

    def parts(self) -> Iterator[tuple[int, Chunk]]:
        first = 0
        for number, size in self.chunks:
            yield number, self.contexts.part(range(first, first + size))
            first += size


@dataclass(frozen=True)
class TaskOptions:
    limit: float | None  # seconds to draw a chunk, and again to solve it
    is_blind: bool = False  # it has no limit only because no time is known yet
    pack: Callable[[list[tuple[tuple[int, bool], Any]]], Any] | None = None  # turns the chunks' results into one value


@dataclass
class TaskResult:
    value: Any = None
    solved: int = 0  # contexts
    failures: list[Failure] = field(default_factory=list)
    notices: set[str] = field(default_factory=set)
    devices: set[tuple[str, str]] = field(default_factory=set)  # each role, and what it ran on
    seconds: dict[str, float] = field(default_factory=dict)  # by role
    method_seconds: dict[str, float] = field(default_factory=dict)
    sampled_in: str | None = None  # an actor, or the task itself
    drawn_bytes: int = 0

    @property
    def sampling_devices(self) -> set[str]:
        return {device for role, device in self.devices if role == "sampling"}

    def __reduce__(self) -> Any:
        return _unpacked, packed(vars(self))


def _unpacked(content: bytes, buffers: list[Any]) -> TaskResult:
    return TaskResult(**pickle.loads(content, buffers=buffers))


@contextlib.contextmanager
def _working(result: TaskResult, role: str) -> Iterator[None]:
    torch.set_num_threads(1)
    keep_freed_memory()
    if USER_HOME in os.environ:  # a user's model may keep files there
        os.environ["HOME"] = os.environ[USER_HOME]
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught, stopwatch() as result.method_seconds:
        warnings.simplefilter("always", Notice)
        try:
            yield
        except Overrun as overrun:
            raise Late(*overrun.args) from overrun
    result.notices |= {str(warning.message) for warning in caught if warning.category is Notice}
    result.seconds[role] = time.perf_counter() - started


def _isolating(
    work: Callable[[Sequence[int]], Any], ids: list[int], limit: float | None, result: TaskResult
) -> tuple[Any, Sequence[int]]:
    """work(rows) for all rows, or else for those that succeed alone; and those rows."""
    rows = range(len(ids))
    with contextlib.suppress(Exception), alarm(limit):
        return work(rows), rows
    good = []
    for row in rows:
        try:
            with alarm(limit):
                work([row])
            good.append(row)
        except Exception as error:
            result.failures.append(Failure.of(ids[row], error))
    try:
        with alarm(limit):
            return work(good) if good else None, good
    except Exception as error:
        result.failures += [Failure.of(ids[row], error) for row in good]
        return None, []


@functools.lru_cache(maxsize=8)
def fetch(reference: Any, device: str = "cpu") -> Any:
    """A job or a model, read from the object store once per process."""
    if device == "cpu":
        return ray.get(reference).opened()
    model = fetch(reference)
    return model.to(device) if isinstance(model, TorchGenerator) else model


_fallen_back: set[Any] = set()  # what this process has found not to run on its GPU


def _on_best_device(work: Callable[[str], Any], subject: Any, role: str, result: TaskResult) -> Any:
    """work(device) on the worker's GPU; or on the CPU, with a notice, if it runs only there."""
    device, cause = "cpu" if subject in _fallen_back else worker_device(), None
    if device != "cpu":
        try:
            value = work(device)
        except Exception as error:
            device, cause = "cpu", f"{type(error).__name__}: {str(error).splitlines()[0][:200]}"
            may_pass = isinstance(error, torch.OutOfMemoryError)  # another job may free its memory
    if device == "cpu":
        value = work(device)
    if cause is not None:
        if not may_pass:
            _fallen_back.add(subject)
        notice(f"{role.capitalize()} failed on the GPU ({cause}), so it runs on the CPU.")
    result.devices.add((role, device_name(device)))
    return value


def _drawn(
    model: Any, plan: DrawPlan, chunk: Chunk, options: TaskOptions, result: TaskResult
) -> tuple[Any, Sequence[int]]:
    def work(rows: Sequence[int]) -> dict[Any, Draws]:
        def on(device: str) -> dict[Any, Draws]:
            part, local = chunk.part(rows), fetch(model, device)
            if options.is_blind and callable(local) and not isinstance(local, Mixture):
                local = paced(local)
            return served_draws(plan, plan.fill(local, part.contexts, part.ids))

        return _on_best_device(on, model, "sampling", result)

    with contextlib.suppress(Exception):  # loading is no context's time; an error is met again below
        fetch(model)  # and it may be what makes the model's device available
    return _isolating(work, chunk.ids, options.limit, result)


def _serve(model: Any, plan: DrawPlan, work: Work, options: TaskOptions, place: str) -> TaskResult:
    result = TaskResult(sampled_in=place)
    with _working(result, "sampling"):
        result.value = [_drawn(model, plan, chunk, options, result) for _, chunk in work.parts()]
    result.drawn_bytes = sum(part.size_in_bytes() for draws, _ in result.value if draws for part in draws.values())
    return result


@ray.remote(num_cpus=0, max_restarts=-1)
class GeneratorActor:
    """Holds frozen generators. It reserves no CPU, which on a small machine would starve the solves."""

    def serve(self, model: list[Any], plan: DrawPlan, work: Work, options: TaskOptions) -> TaskResult:
        return _serve(model[0], plan, work, options, "actors")

    def forget(self) -> None:
        fetch.cache_clear()

    @ray.method(max_task_retries=-1)
    def ready(self) -> None:
        """Returns once the actor has its resources and has started."""


def solve(references: list[Any], work: Work, options: TaskOptions, served: Any) -> TaskResult:
    """`references` are the job, and the model if solves may call it. The value lists each chunk's entry and results."""
    if not isinstance(served, TaskResult):  # a model and a plan, so the task samples for itself
        served = _serve(served[0], served[1], work, options, "tasks")
    result = replace(served, failures=list(served.failures), seconds=dict(served.seconds))
    answers = []

    @functools.cache
    def needed() -> list[Any]:
        return references if fetch(references[0]).draw_plan.needs_weights else references[:1]

    def solved(chunk: Chunk, draws: dict[Any, Draws], rows: Sequence[int]) -> Any:
        def on(device: str) -> Any:
            generator = fetch(references[1], device) if needed()[1:] else None
            kept = draws if len(rows) == len(chunk.ids) else {key: part.take(list(rows)) for key, part in draws.items()}
            moved = {key: part.moved(device, model_for(key, generator)) for key, part in kept.items()}
            return job.solve(chunk.part(rows), moved)

        job = [fetch(reference) for reference in needed()][0]
        return _on_best_device(on, references[0], "solving", result)

    with _working(result, "solving"):
        with contextlib.suppress(Exception):  # as in `_drawn`
            list(map(fetch, needed()))
        for (number, whole), (draws, drawn) in zip(work.parts(), served.value):
            if drawn:
                chunk = whole.part(drawn)
                value, rows = _isolating(functools.partial(solved, chunk, draws), chunk.ids, options.limit, result)
                if rows:
                    answers.append(((number, work.is_whole and len(rows) == len(whole.ids)), value))
                result.solved += len(rows)
        result.value = (answers if options.pack is None else options.pack(answers)) if answers else None
    return result


def train(parcel: Parcel) -> TaskResult:
    result = TaskResult()
    with _working(result, "training"):
        try:
            recipe: Recipe = parcel.opened()
            result.value = _on_best_device(recipe.fit, type(recipe.settings), "training", result)
        except Exception as error:
            result.failures.append(Failure.of(None, error))
    return result


def warm_up() -> None:
    """To run this, an idle worker imports the package, which its first solve would otherwise wait for."""


def as_task(function: Callable[..., Any], gpus: float, retries: int = 0, **options: Any) -> Any:
    """An idle worker keeps its GPU's memory, so a GPU task ends its process. Only the decorator can set that."""
    options = {"num_cpus": 1, "num_gpus": gpus, "max_retries": retries, "scheduling_strategy": _ANYWHERE} | options
    if gpus:
        options["max_calls"] = 1
    return ray.remote(**options)(function)  # type: ignore[call-overload]


def cancel(tasks: Iterable[Any], force: bool = False) -> None:
    """Ray 2.61 aborts a driver that cancels a task just as its result arrives. Asked by a task, it takes turns."""

    def from_afar(references: list[Any]) -> None:  # nested, so that its worker need not import this package
        for reference in references:
            ray.cancel(reference, force=force)  # noqa: TID251

    if references := list(tasks):
        ray.wait([as_task(from_afar, 0, num_cpus=0).remote(references)], timeout=_CANCEL_SECONDS)
