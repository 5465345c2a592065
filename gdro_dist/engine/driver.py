"""The driver: get the generators ready, then turn each missing chunk into a shard."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from gdro_dist.config.schema import Ray
from gdro_dist.datasets import Split
from gdro_dist.engine.session import Session
from gdro_dist.errors import InputError, RunError, notice
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.progress import progress, say
from gdro_dist.runs import checkpoints
from gdro_dist.runs.results import assemble
from gdro_dist.runs.shards import Shards, Writer
from gdro_dist.runs.store import Store

if TYPE_CHECKING:
    import pandas as pd

    from gdro_dist.engine.pool import Pool, Request
    from gdro_dist.engine.workers import Failure, TaskResult

_TRAINING_GPU_SHARE = 0.25  # the models are small
_HOPELESS = 64  # this many failed contexts and no good one: stop asking


class Pass:
    """One job over one split, and the shards that it has so far."""

    def __init__(self, job: Job, model: Any, split: Split, store: Store) -> None:
        self.job, self.model, self.split, self.shards = job, model, split, Shards(store)
        self.plan = split.plan(job.config.ray.chunk_size)
        self.failures: list[Failure] = []
        self.solved = 0  # contexts solved by this driver
        self.seconds = 0.0  # that the workers spent on them

    def missing(self) -> list[int]:
        return [index for index in range(len(self.plan)) if not self.shards.is_complete(index)]

    def assemble(self, store: Store) -> "pd.DataFrame | None":
        return assemble(self.shards, store, self.job.problem.metrics)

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
            f"Tracebacks are in {self.shards.store.location}/failures.txt."
        )


class Driver:
    def __init__(self, settings: Ray, address: str | None) -> None:
        self.settings, self._exit = settings, contextlib.ExitStack()
        self.session = self._exit.enter_context(Session(address, settings.num_cpus))
        self._pool: Pool | None = None
        self.devices: set[tuple[str, str]] = set()  # each role, and what it has run on
        self._told: set[str] = set()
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

            self._pool = Pool(self.settings, can_grow=self.session.is_joined)
            self._exit.callback(self._pool.close)
        return self._pool

    def reference(self, model: Any) -> Any:
        """The model in the object store, put there once however many passes use it."""
        if id(model) not in self._models:
            self._models[id(model)] = model, self.put(model)
        return self._models[id(model)][1]

    def solve_references(self, job: Job, model: Any) -> list[Any]:
        """A solve calls a TorchGenerator, but never a plain sampler, which may be costly to load."""
        return [self.put(job), *([self.reference(model)] if isinstance(model, TorchGenerator) else [])]

    def heed(self, reply: "TaskResult") -> None:
        for message in reply.notices - self._told:
            notice(message)
        self._told |= reply.notices
        self.devices |= reply.devices

    def record_devices(self, store: Store) -> None:
        """Add to the manifest what this driver's work ran on."""
        known = (store.manifest() or {}).get("devices", {})
        pairs = self.devices | {(role, name) for role, names in known.items() for name in names}
        devices = {role: sorted(name for each, name in pairs if each == role) for role, _ in sorted(pairs)}
        if devices != known:
            store.update_manifest({"devices": devices})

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
        self.pool.release()  # training may need the GPUs that actors hold
        self.pool.ask_for(len(untrained))
        import ray

        from gdro_dist.engine.pool import live_nodes
        from gdro_dist.engine.workers import train

        say(f"Training {len(untrained)} generator(s).")
        recipes: dict[str, Any] = {key: runs[indices[0]][0].recipe for key, indices in untrained.items()}

        def has_gpu() -> bool:
            return self.settings.generator_gpus != 0 and any(node.gpus for node in live_nodes())

        def start(keys: Iterable[str], on_gpu: bool) -> dict[Any, str]:
            options = {"num_gpus": _TRAINING_GPU_SHARE, "num_cpus": 0} if on_gpu else {}
            return {train.options(**options).remote(recipes[key]): key for key in keys}

        on_gpu = has_gpu()
        tasks = start(recipes, on_gpu)
        if not on_gpu:
            self.pool.survey(len(untrained))  # the actors start while the training runs
        while tasks:
            ready = ray.wait(list(tasks), timeout=3)[0]
            if not ready:
                if on_gpu and not (on_gpu := has_gpu()):
                    for task in tasks:
                        ray.cancel(task)
                    tasks = start(tasks.values(), on_gpu)
                continue
            key, reply = tasks.pop(ready[0]), ray.get(ready[0])
            self.heed(reply)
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
                shared = self.reference(each.model), self.solve_references(each.job, each.model), each.job.draw_plan()
            for index in indices:
                if each.solved or len(each.failures) < _HOPELESS:
                    yield Request((each, index), *shared, each.split.chunk(each.plan[index]))

    def complete(self, passes: list[Pass], title: str) -> None:
        """Solve what is missing of all these passes, which share the cluster."""
        missing = [each.missing() for each in passes]
        left, total = sum(map(len, missing)), sum(len(each.plan) for each in passes)
        say(f"{title}: {left} of {total} chunks to solve.")
        if not left:
            return
        replies = self.pool.stream(self._requests(passes, missing), left)
        with Writer(passes[0].shards.store.is_local) as writer, progress(title, left, "chunks") as tick:
            for request, reply in self._exit.enter_context(contextlib.closing(replies)):  # type: ignore[type-var]
                each, index = request.tag
                if reply.value is not None:
                    writer.add(each.shards, (index, not reply.failures), pa.ipc.open_stream(reply.value).read_all())
                each.failures += reply.failures
                each.solved += len(reply.rows)
                each.seconds += reply.seconds
                self.heed(reply)
                tick()
        for each in passes:
            if each.failures:
                traces = (f"Context {failure.context_id}:\n{failure.trace}" for failure in each.failures[:100])
                each.shards.store.write("failures.txt", "\n".join(traces).encode())
