"""What runs on the cluster: generator actors, solve tasks and training tasks.

A worker never raises a user's exception. It returns it with the context's id, so that Ray retries only
what Ray itself lost.
"""

import contextlib
import functools
import os
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import ray
import torch

from gdro_dist.datasets import Chunk
from gdro_dist.engine.devices import device_name, worker_device
from gdro_dist.engine.session import USER_HOME
from gdro_dist.errors import InputError, Notice, notice
from gdro_dist.experiments.job import DrawPlan, Job, Sampling
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.kinds.recipe import Recipe
from gdro_dist.tensors import keep_freed_memory

RETRIES = 5


@dataclass(frozen=True)
class Failure:
    context_id: int | None
    message: str
    trace: str
    is_bad_input: bool

    @classmethod
    def of(cls, context_id: int | None, error: Exception) -> "Failure":
        bad_input = isinstance(error, InputError)
        message = str(error) if bad_input else f"{type(error).__name__}: {error}"
        return cls(context_id, message, "".join(traceback.format_exception(error)), bad_input)


@dataclass
class TaskResult:
    value: Any = None
    rows: list[int] = field(default_factory=list)  # of the chunk, that `value` covers
    failures: list[Failure] = field(default_factory=list)
    notices: set[str] = field(default_factory=set)
    devices: set[tuple[str, str]] = field(default_factory=set)  # each role, and what it ran on
    seconds: float = 0.0


@contextlib.contextmanager
def _working(reply: TaskResult) -> Iterator[None]:
    torch.set_num_threads(1)
    keep_freed_memory()
    if USER_HOME in os.environ:  # a user's model may keep files there
        os.environ["HOME"] = os.environ[USER_HOME]
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        yield
    reply.notices |= {str(warning.message) for warning in caught if warning.category is Notice}
    reply.seconds += time.perf_counter() - started


def _isolating(work: Callable[[list[int]], Any], ids: list[int], reply: TaskResult) -> list[int]:
    """Set reply.value = work(rows) for all rows, or else for those that succeed alone. Returns the rows."""
    rows = list(range(len(ids)))
    with contextlib.suppress(Exception):
        reply.value = work(rows)
        return rows
    good = []
    for row in rows:
        try:
            work([row])
            good.append(row)
        except Exception as error:
            reply.failures.append(Failure.of(ids[row], error))
    try:
        reply.value = work(good) if good else None
    except Exception as error:
        reply.failures += [Failure.of(ids[row], error) for row in good]
        return []
    return good


@functools.lru_cache(maxsize=8)
def fetch(reference: Any, device: str = "cpu") -> Any:
    """A job or a model, read from the object store once per process."""
    if device == "cpu":
        return ray.get(reference)
    model = fetch(reference)
    return model.to(device) if isinstance(model, TorchGenerator) else model


_fallen_back: set[Any] = set()  # what this process has found not to run on its GPU


def _on_best_device(work: Callable[[str], Any], subject: Any, role: str, reply: TaskResult) -> Any:
    """work(device) on the worker's GPU; or on the CPU, with a notice, if it runs only there."""
    device, cause = "cpu" if subject in _fallen_back else worker_device(), None
    if device != "cpu":
        try:
            found = work(device)
        except Exception as error:
            device, cause = "cpu", f"{type(error).__name__}: {str(error).splitlines()[0][:200]}"
    if device == "cpu":
        found = work(device)
    if cause is not None:
        _fallen_back.add(subject)
        notice(f"{role.capitalize()} failed on the GPU ({cause}), so it runs on the CPU.")
    reply.devices.add((role, device_name(device)))
    return found


@ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=RETRIES)
class GeneratorActor:
    """Holds frozen generators. It reserves no CPU, which on a small machine would starve the solves."""

    def serve(self, model: list[Any], draw_plan: DrawPlan, chunk: Chunk) -> TaskResult:
        reply = TaskResult()
        with _working(reply):

            def work(rows: list[int]) -> dict[Sampling, Draws]:
                def on(device: str) -> dict[Sampling, Draws]:
                    draws = draw_plan.fill(
                        fetch(model[0], device), chunk.contexts[rows], [chunk.ids[row] for row in rows]
                    )
                    return {key: each.moved("cpu", None) for key, each in draws.items()}

                fetch(model[0])  # loading a model may be what makes its device available
                return _on_best_device(on, model[0], "sampling", reply)

            reply.rows = _isolating(work, chunk.ids, reply)
        return reply


def solve_served(
    references: list[Any], chunk: Chunk, served: TaskResult, change: Callable[[Job], Job] | None = None
) -> TaskResult:
    """The chunk's rows. `references` are the job, and the model if solves call it."""
    reply = TaskResult(failures=list(served.failures), notices=set(served.notices), devices=set(served.devices))
    if not served.rows:
        return reply
    with _working(reply):
        chunk = chunk.take(served.rows)

        def work(rows: list[int]) -> pa.Table:
            def on(device: str) -> pa.Table:
                generator = fetch(references[1], device) if references[1:] else None
                draws = {key: each.take(rows).moved(device, generator) for key, each in served.value.items()}
                return job.solve(chunk.take(rows), draws).combine_chunks()

            job = [fetch(reference) for reference in references][0]
            job = job if change is None else change(job)
            return _on_best_device(on, references[0], "solving", reply)

        reply.rows = _isolating(work, chunk.ids, reply)
    return reply


@ray.remote(num_cpus=1, max_retries=RETRIES)
def solve_chunk(references: list[Any], chunk: Chunk, served: TaskResult) -> TaskResult:
    reply = solve_served(references, chunk, served)
    # Arrow's own format, which the driver reads without a copy and at a fraction of the cost of unpickling.
    if reply.value is not None:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, reply.value.schema) as stream:
            stream.write_table(reply.value)
        reply.value = sink.getvalue().to_pybytes()
    return reply


@ray.remote(num_cpus=1, max_retries=RETRIES)
def train(recipe: Recipe) -> TaskResult:
    reply = TaskResult()
    with _working(reply):
        try:
            reply.value = _on_best_device(recipe.fit, type(recipe.settings), "training", reply)
        except Exception as error:
            reply.failures.append(Failure.of(None, error))
    return reply
