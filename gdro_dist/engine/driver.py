"""The driver: get the generators ready, then turn each missing chunk into a shard."""

import collections
import contextlib
import functools
import importlib
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from gdro_dist.calibration.fingerprint import Probes
from gdro_dist.config.schema import Ray
from gdro_dist.core.code import local_sources
from gdro_dist.core.datasets import Split
from gdro_dist.core.errors import InputError, RunError, notice
from gdro_dist.core.imports import is_local
from gdro_dist.core.progress import announced, progress, say
from gdro_dist.engine.session import Session
from gdro_dist.experiments.probing import ProbingJob
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.runs import checkpoints
from gdro_dist.runs.fingerprint_file import FingerprintFile
from gdro_dist.runs.manifest import warn_of_other_versions
from gdro_dist.runs.passes import OpenRun, Pass
from gdro_dist.runs.progress import RunStatus
from gdro_dist.runs.shard_files import Entry, Shard, encode
from gdro_dist.runs.shards import Writer
from gdro_dist.runs.store import Store

if TYPE_CHECKING:
    from gdro_dist.engine.pool import Pool
    from gdro_dist.engine.requests import Source
    from gdro_dist.engine.shipping import Parcel
    from gdro_dist.engine.workers import TaskResult

_TRAINING_GPU_SHARE = 0.25  # the models are small
_TRAINING_RETRIES = 5
_SMALL_MODEL_BYTES = 32 * 2**20  # every worker may hold a module of this size
_NEEDED_TO_TUNE = ["ray.tune", "tensorboardX", "gdro_dist.report.page"]  # and slow to import
_HOPELESS = 64  # this many failed contexts and no good one: stop asking


def _packed(answers: list[tuple[Entry, tuple[pa.Table, Probes]]]) -> tuple[Shard, bytes, Probes]:
    """On a worker: a task's chunks as one shard, and their probes."""
    probes = {key: probe for _, (_, found) in answers for key, probe in found.items()}
    return *encode([(entry, table) for entry, (table, _) in answers]), probes


class Driver(contextlib.ExitStack):
    def __init__(self, settings: Ray, address: str | None, store: Store | None = None) -> None:
        """With a `store`, it keeps that run directory's status up to date."""
        super().__init__()
        self.settings = settings
        self.status = None if store is None else self.enter_context(RunStatus(store))
        self.session = self.enter_context(Session(address, settings.num_cpus))
        self._pool: Pool | None = None
        self.devices: set[tuple[str, str]] = set()  # each role, and what it has run on
        self.fingerprints: dict[str | None, FingerprintFile] = {}  # by directory
        self.will_tune = False
        self.tell = functools.cache(notice)  # a notice from another process, once
        self._busy = collections.Counter[str]()  # the workers' seconds, by role
        self._served = collections.Counter[str]()  # the contexts and bytes that went from actors to tasks
        self._models: dict[int, tuple[Any, Any]] = {}

    def begin(self, phase: str, done: int = 0, total: int = 0) -> None:
        if self.status:
            self.status.begin(phase, done, total)

    def note(self, **changes: Any) -> None:
        if self.status:
            self.status.note(**changes)

    @property
    def _task_options(self) -> dict[str, Any]:
        """Ray starts new workers for each runtime environment. With Tune's, the trials' tasks find these ones ready."""
        return {"runtime_env": {"env_vars": {"PL_DISABLE_FORK": "1"}}} if self.will_tune else {}

    @property
    def pool(self) -> "Pool":
        self.session.connect()
        if self._pool is None:
            from gdro_dist.engine.pool import Pool

            def on_wait(message: str | None) -> None:
                self.note(waiting=message)

            self._pool = Pool(self.settings, self.session.is_joined, on_wait, **self._task_options)
            self.callback(self._pool.close)
        return self._pool

    def reference(self, model: Any) -> Any:
        """The model in the object store, put there once however many passes use it."""
        if id(model) not in self._models:
            self._models[id(model)] = model, self.put(model)
        return self._models[id(model)][1]

    def forget_models(self, but: Any = None) -> None:
        self._models = {key: kept for key, kept in self._models.items() if kept[0] is but}
        self.tell.cache_clear()

    def heed(self, result: "TaskResult") -> None:
        for message in result.notices:
            self.tell(message)
        self.devices |= result.devices | ({("generator", result.sampled_in)} if result.sampled_in else set())
        self._busy.update(result.seconds)
        if result.sampled_in == "actors":
            self._served.update(contexts=result.solved, bytes=result.drawn_bytes)
        self.note(busy=dict(self._busy), devices=sorted(self.devices), cpus=self._pool and self._pool.cpus)

    def record_devices(self, store: Store) -> None:
        """Add to the manifest what this driver's work ran on."""
        known = (manifest := store.manifest() or {}).get("devices", {})
        pairs = self.devices | {(role, name) for role, names in known.items() for name in names}
        devices = {role: sorted(name for kind, name in pairs if kind == role) for role, _ in sorted(pairs)}
        if devices != known or self._busy:
            busy = collections.Counter(manifest.get("worker_seconds", {})) + self._busy
            seconds = {role: round(spent, 2) for role, spent in busy.items()}
            served = collections.Counter(manifest.get("served", {})) + self._served
            store.update_manifest({"devices": devices, "worker_seconds": seconds, "served": served})

    def parcel(self, value: Any) -> "Parcel":
        self.session.connect()
        from ray import cloudpickle

        from gdro_dist.engine.shipping import Parcel

        main = ["__main__"] if is_local(getattr(sys.modules["__main__"], "__file__", None)) else []
        sources = local_sources([*main, *cloudpickle.list_registry_pickle_by_value()])
        try:
            return Parcel.of(value, sources, is_frozen=isinstance(value, TorchGenerator))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"The generator or problem cannot be sent to the workers: {str(error).splitlines()[0]} "
                "Open files, locks and connections on first use, not in the factory."
            ) from None

    def put(self, value: Any) -> Any:
        parcel = self.parcel(value)
        import ray

        return ray.put(parcel)

    def prepare(self, runs: Iterable[OpenRun]) -> None:
        """Give each experiment its model, or its error. Each distinct model is trained once."""
        untrained, restored = collections.defaultdict[str, list[Any]](list), dict[Any, Any]()

        def adopt(run: Any, content: bytes, source: str, is_new: bool = False) -> None:
            key = (recipe := run.experiment.recipe).key(), content
            run.experiment.model = restored[key] = restored.get(key) or recipe.restore(content, source)
            checkpoints.keep(recipe, run.store, content, is_new)

        for run in runs:
            if (recipe := run.experiment.recipe) is not None and run.experiment.model is None:
                with run.keeping_errors():
                    if saved := checkpoints.find(run.experiment, run.store):
                        adopt(run, *saved)
                    else:
                        untrained[recipe.key()].append(run)
        recipes = {key: waiting[0].experiment.recipe for key, waiting in untrained.items()}
        for key, checkpoint in self._trained(recipes) if recipes else ():
            for run in untrained[key]:
                if isinstance(checkpoint, Exception):
                    run.error = checkpoint
                else:
                    adopt(run, checkpoint, "The new checkpoint", is_new=True)

    def _trained(self, recipes: dict[str, Any]) -> Iterator[tuple[str, bytes | Exception]]:
        """Each recipe's checkpoint or error, as its task ends."""
        self.begin("Training")
        self.pool.actors.release()  # training may need the GPUs that actors hold
        import ray

        from gdro_dist.engine.actors import live_nodes, usable_gpus
        from gdro_dist.engine.workers import as_task, cancel, train, warm_up

        def start(keys: Iterable[str], gpus: int) -> tuple[dict[Any, str], bool]:
            on_gpu = gpus > 0 if asked is None else asked > 0  # if asked, it waits for one
            options = self._task_options | {"num_cpus": 0 if on_gpu else 1}
            task = as_task(train, _TRAINING_GPU_SHARE * on_gpu, _TRAINING_RETRIES, **options)
            return {task.remote(self.parcel(recipes[key])): key for key in keys}, on_gpu

        say(f"Training {len(recipes)} generator(s).")
        asked = self.settings.generator_gpus
        tasks, on_gpu = start(recipes, usable_gpus(live_nodes(), self.settings))
        self.pool.survey(len(recipes))  # this says so if there is no machine to train on yet
        as_task(warm_up, 0, **self._task_options).remote()
        for name in _NEEDED_TO_TUNE if self.will_tune else ():
            importlib.import_module(name)
        while tasks:
            for ready in ray.wait(list(tasks), timeout=3)[0]:
                try:
                    self.heed(result := ray.get(ready))
                    ending = result.failures[0].as_error() if result.failures else result.value
                except ray.exceptions.RayError as error:
                    remedy = "Give it more memory, or a smaller model."
                    ending = RunError(f"Training died again and again ({type(error).__name__}). {remedy}")
                yield tasks.pop(ready), ending
            if on_gpu and asked is None and not any(node.gpus for node in live_nodes()):
                cancel(tasks)
                tasks, on_gpu = start(tasks.values(), 0)

    def source(
        self, tag: Any, job: Any, model: Any, split: Split, plan: list[Any], indices: Iterable[int], **more: Any
    ) -> "Source":
        """A job needs `solve` and `draw_plan`. A plain sampler may load anything, so tasks rarely hold one."""
        from gdro_dist.engine.requests import Source

        is_small = isinstance(model, TorchGenerator) and model.size_in_bytes() <= _SMALL_MODEL_BYTES
        in_tasks = is_small if self.settings.sample_in_tasks is None else self.settings.sample_in_tasks
        is_called = isinstance(model, TorchGenerator) or (model is not None and job.draw_plan.needs_source)
        called = [self.reference(model)] if is_called else []  # by the solves
        shared = self.reference(model), [self.put(job), *called], job.draw_plan
        placing = not (in_tasks or model is None), isinstance(model, TorchGenerator)
        return Source(tag, *shared, split, plan, collections.deque(indices), *placing, **more)

    def _sources(self, current: Pass, missing: dict[tuple[str, ...], list[int]]) -> "Iterator[Source]":
        for methods, indices in missing.items():
            job = replace(current.job, methods={label: current.job.methods[label] for label in methods})
            file = self.fingerprints.get(job.directory)
            probing = ProbingJob(job, frozenset() if file is None else file.lacking())
            yield self.source(current, probing, current.model, current.split, current.plan, indices, pack=_packed)

    def complete(
        self, passes: list[Pass], title: str, on_end: Callable[[Pass], None] = lambda _: None, is_quiet: bool = False
    ) -> None:
        """Solve what is missing of all these passes, which share the cluster. `on_end` gets each as it ends."""
        missing = {part: part.missing() for part in passes}
        left = {part: sum(map(len, todo.values())) for part, todo in missing.items()}
        total, contexts = sum(len(part.plan) for part in passes), sum(len(part.split) for part in passes)
        unsolved = sum(len(part.plan[i]) for part, todo in missing.items() for rows in todo.values() for i in rows)
        opening = f"{title}: {sum(left.values())} of {total} chunks to solve"
        self.begin(title, contexts - unsolved, contexts)
        for current in passes:
            if not left[current]:
                on_end(current)
        if not unsolved:
            return None if is_quiet else say(f"{opening}.")
        if self.status:
            warn_of_other_versions(self.status.store)
        sources = (source for part in passes for source in self._sources(part, missing[part]))
        results = self.enter_context(contextlib.closing(self.pool.stream(sources, sum(left.values()))))
        open_sources, failed = {part: len(todo) for part, todo in missing.items()}, list[Any]()
        with (
            Writer(passes[0].shards.store.is_local) as writer,
            progress(title, unsolved, "contexts", not is_quiet) as tick,
            announced(None if is_quiet else opening) as announce,
        ):
            for request, result in results:
                source, current = request.source, request.source.tag
                if result.value is not None:
                    shard, content, probes = result.value
                    if probes:  # first, so that no row is kept without them
                        self.fingerprints[current.job.directory].add(probes, result.sampling_devices)
                    writer.add(current.shards, shard, content)
                current.failures += result.failures
                current.solved += result.solved
                current.method_seconds.update(result.method_seconds)
                current.method_solves.update(dict.fromkeys(result.method_seconds, result.solved))
                self.heed(result)
                tick(count := result.solved + len(result.failures))
                announce((unsolved - count) * sum(result.seconds.values()) / max(count * self.pool.cpus, 1))
                if self.status:
                    self.status.advance(count)
                if result.failures:
                    failed += [failure.context_id for failure in result.failures]
                    self.note(failed=failed[:20], failures=len(failed))
                if not current.solved and len(current.failures) >= _HOPELESS:
                    source.waiting.clear()
                open_sources[current] -= not (source.out or source.waiting)
                if not open_sources[current]:
                    writer.flush()
                    current.keep_tracebacks()
                    on_end(current)
