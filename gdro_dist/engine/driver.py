"""The driver: get the generators ready, then turn each missing chunk into a shard."""

import contextlib
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from gdro_dist.config.schema import Ray
from gdro_dist.data.splits import Split
from gdro_dist.engine.session import Session
from gdro_dist.errors import InputError, RunError, notice
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.runs import checkpoints
from gdro_dist.runs.results import assemble
from gdro_dist.runs.store import Store

if TYPE_CHECKING:
    import pandas as pd

    from gdro_dist.engine.pool import Pool, Request
    from gdro_dist.engine.workers import Failure

_HOPELESS = 64  # this many failed contexts and no good one: stop asking


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@dataclass
class Pass:
    """One job over one split. Chunk k becomes k.parquet, or k.incomplete.parquet if some contexts failed."""

    job: Job
    model: Any
    split: Split
    shards: Store
    failures: "list[Failure]" = field(default_factory=list)
    solved: int = 0  # contexts solved by this driver
    seconds: float = 0.0  # that the workers spent on them

    def __post_init__(self) -> None:
        self.plan = self.split.plan(self.job.config.ray.chunk_size)

    def missing(self) -> list[int]:
        present = self.shards.names()
        return [index for index in range(len(self.plan)) if f"{index:07}.parquet" not in present]

    def shard_names(self) -> list[str]:
        present = self.shards.names()
        choices = ((f"{index:07}.parquet", f"{index:07}.incomplete.parquet") for index in range(len(self.plan)))
        return [name for names in choices if (name := next((n for n in names if n in present), None))]

    def assemble(self, store: Store) -> "pd.DataFrame | None":
        return assemble(self.shards, self.shard_names(), store, self.job.problem.metrics)

    def error(self) -> Exception | None:
        if not self.failures:
            return None
        failures = sorted(self.failures, key=lambda failure: failure.context_id or 0)
        ids = ", ".join(str(failure.context_id) for failure in failures[:10]) + ", ..." * (len(failures) > 10)
        kept = "The other rows are kept, and the same command retries what is missing."
        if all(failure.is_bad_input for failure in failures):
            return InputError(f"{failures[0].message} Failed context ids: {ids}. {kept}")
        first = next(failure for failure in failures if not failure.is_bad_input)
        return RunError(
            f"Context {first.context_id} failed with {first.message}\nFailed context ids: {ids}. {kept} "
            f"Tracebacks are in {self.shards.location}/failures.txt."
        )


class Driver:
    def __init__(self, settings: Ray, address: str | None) -> None:
        self.settings, self._exit = settings, contextlib.ExitStack()
        self.session = self._exit.enter_context(Session(address, settings.num_cpus))
        self._pool: Pool | None = None
        self._models: dict[int, tuple[Any, Any]] = {}

    def __enter__(self) -> "Driver":
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    @property
    def pool(self) -> "Pool":
        self.session.connect()
        if self._pool is None:
            from gdro_dist.engine.pool import Pool

            self._pool = Pool(self.settings)
            self._exit.callback(self._pool.close)
        return self._pool

    def reference(self, model: Any) -> Any:
        """The model in the object store, put there once however many passes use it."""
        if id(model) not in self._models:
            self._models[id(model)] = model, self.put(model)
        return self._models[id(model)][1]

    def put(self, value: Any) -> Any:
        self.session.connect()
        import ray

        try:
            return ray.put(value)
        except TypeError as error:
            raise InputError(
                f"The generator or problem cannot be sent to the workers: {str(error).splitlines()[0]} "
                "Open files, locks and connections on first use, not in the factory."
            ) from None

    def prepare(self, runs: list[tuple[Experiment, Store]]) -> dict[int, Exception]:
        """Give each experiment its model, training each distinct one once. Returns the errors, by position."""
        errors: dict[int, Exception] = {}
        untrained: dict[str, list[int]] = {}
        restored: dict[tuple[str, bytes], Any] = {}

        def adopt(index: int, key: str, content: bytes, source: str, is_new: bool = False) -> None:
            experiment, store = runs[index]
            assert experiment.recipe is not None
            if (key, content) not in restored:
                restored[key, content] = experiment.recipe.restore(content, source)
            experiment.model = restored[key, content]
            checkpoints.keep(experiment.recipe, store, content, is_new)

        for index, (experiment, store) in enumerate(runs):
            if experiment.recipe is not None and experiment.model is None:
                key = experiment.recipe.key()
                try:
                    if found := checkpoints.find(experiment.recipe, store):
                        adopt(index, key, *found)
                    else:
                        untrained.setdefault(key, []).append(index)
                except InputError as error:
                    errors[index] = error
        if not untrained:
            return errors
        self.pool  # noqa: B018 - the actors start while the training runs
        import ray

        from gdro_dist.engine.workers import train

        say(f"Training {len(untrained)} generator(s).")
        recipes: dict[str, Any] = {key: runs[indices[0]][0].recipe for key, indices in untrained.items()}
        tasks = {train.remote(recipe): key for key, recipe in recipes.items()}
        while tasks:
            task = ray.wait(list(tasks))[0][0]
            key, reply = tasks.pop(task), ray.get(task)
            for index in untrained[key]:
                if reply.failures:
                    errors[index] = (InputError if reply.failures[0].is_bad_input else RunError)(
                        reply.failures[0].message
                    )
                else:
                    adopt(index, key, reply.value, "The new checkpoint", is_new=True)
        return errors

    def _requests(self, passes: list[Pass], missing: list[list[int]]) -> "Iterator[Request]":
        from gdro_dist.engine.pool import Request

        for each, indices in zip(passes, missing):
            if indices:
                references, draw_plan = [self.reference(each.model), self.put(each.job)], each.job.draw_plan()
            for index in indices:
                if each.solved or len(each.failures) < _HOPELESS:
                    yield Request((each, index), references, draw_plan, each.split.chunk(each.plan[index]))

    def complete(self, passes: list[Pass], title: str) -> None:
        """Solve what is missing of all these passes, which share the cluster."""
        missing = [each.missing() for each in passes]
        left, total = sum(map(len, missing)), sum(len(each.plan) for each in passes)
        say(f"{title}: {left} of {total} chunks to solve.")
        if not left:
            return
        console, told, last_said = Console(stderr=True), set[str](), time.monotonic()
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        replies = self.pool.stream(self._requests(passes, missing))
        with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
            bar = progress.add_task(title, total=left)
            for done, (request, reply) in enumerate(self._exit.enter_context(contextlib.closing(replies)), 1):  # type: ignore[type-var]
                each, index = request.tag
                if reply.value is not None:
                    each.shards.write(f"{index:07}{'.incomplete' * bool(reply.failures)}.parquet", reply.value)
                each.failures += reply.failures
                each.solved += len(reply.rows)
                each.seconds += reply.seconds
                for message in reply.notices - told:
                    notice(message)
                told |= reply.notices
                progress.advance(bar)
                if not console.is_terminal and time.monotonic() - last_said > 30:
                    say(f"{title}: {done} of {left} chunks done.")
                    last_said = time.monotonic()
        for each in passes:
            if each.failures:
                traces = (f"Context {failure.context_id}:\n{failure.trace}" for failure in each.failures[:100])
                each.shards.write("failures.txt", "\n".join(traces).encode())
