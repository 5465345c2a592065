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

from gdro_dist.data.splits import Chunk
from gdro_dist.engine.session import USER_HOME
from gdro_dist.errors import InputError, Notice, notice
from gdro_dist.experiments.job import DrawPlan, Job, Sampling
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.kinds.recipe import Recipe
from gdro_dist.runs.store import parquet_bytes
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
class Reply:
    value: Any = None
    rows: list[int] = field(default_factory=list)  # of the chunk, that `value` covers
    failures: list[Failure] = field(default_factory=list)
    notices: set[str] = field(default_factory=set)
    seconds: float = 0.0


@contextlib.contextmanager
def _working(reply: Reply) -> Iterator[None]:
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


def _isolating(work: Callable[[list[int]], Any], ids: list[int], reply: Reply) -> list[int]:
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


def _device() -> str:
    if not ray.get_gpu_ids():
        return "cpu"
    if not torch.cuda.is_available():
        notice("Ray offers a GPU but torch finds no CUDA device, so the work runs on the CPU.")
        return "cpu"
    return "cuda"


def _on_device(model: Any, device: str) -> Any:
    return model.to(device) if isinstance(model, TorchGenerator) and device != "cpu" else model


@functools.lru_cache(maxsize=8)
def _fetch(reference: Any, device: str = "cpu") -> Any:
    """A job or a model, read from the object store once per process."""
    return _on_device(ray.get(reference), device)


@ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=RETRIES)
class GeneratorActor:
    """Holds frozen generators. It reserves no CPU, which on a small machine would starve the solves."""

    def serve(self, references: list[Any], draw_plan: DrawPlan, chunk_ids: list[int], contexts: torch.Tensor) -> Reply:
        reply = Reply()
        with _working(reply):
            device = _device()

            def work(rows: list[int]) -> dict[Sampling, Draws]:
                draws = draw_plan.fill(_fetch(references[0], device), contexts[rows], [chunk_ids[row] for row in rows])
                return {key: each.moved("cpu", None) for key, each in draws.items()}

            reply.rows = _isolating(work, chunk_ids, reply)
        return reply


@ray.remote(num_cpus=1, max_retries=RETRIES)
def solve_chunk(references: list[Any], chunk: Chunk, served: Reply) -> Reply:
    """The chunk's rows, as Parquet bytes."""
    reply = Reply(failures=list(served.failures), notices=set(served.notices))
    if not served.rows:
        return reply
    with _working(reply):
        device, chunk = _device(), chunk.take(served.rows)

        def work(rows: list[int]) -> pa.Table:
            model, job = _fetch(references[0], device), _fetch(references[1])
            assert isinstance(job, Job)
            generator = model if isinstance(model, TorchGenerator) else None
            draws = {key: each.take(rows).moved(device, generator) for key, each in served.value.items()}
            return job.solve(chunk.take(rows), draws)

        reply.rows = _isolating(work, chunk.ids, reply)
    reply.value = reply.value and parquet_bytes(reply.value)
    return reply


@ray.remote(num_cpus=1, max_retries=RETRIES)
def train(recipe: Recipe) -> Reply:
    reply = Reply()
    with _working(reply):
        try:
            reply.value = recipe.fit()
        except Exception as error:
            reply.failures.append(Failure.of(None, error))
    return reply
