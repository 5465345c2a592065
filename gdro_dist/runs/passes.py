"""A job over a split, with the shards that it has so far and the contexts that failed."""

import collections
import contextlib
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from gdro_dist.config.schema import DEFAULT_CEILING
from gdro_dist.core.datasets import Split
from gdro_dist.core.errors import InputError, RunError
from gdro_dist.core.masking import masked
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job, NotFinite
from gdro_dist.runs.ceilings import Ceilings
from gdro_dist.runs.results import assemble
from gdro_dist.runs.shards import Shards
from gdro_dist.runs.store import Store


@dataclass(frozen=True)
class Failure:
    context_id: int | None
    message: str
    trace: str
    is_bad_input: bool
    is_not_finite: bool = False

    @classmethod
    def of(cls, context_id: int | None, error: Exception) -> "Failure":
        bad_input = isinstance(error, InputError)
        message = str(error) if bad_input else f"{type(error).__name__}: {error}"
        return cls(
            context_id, message, "".join(traceback.format_exception(error)), bad_input, isinstance(error, NotFinite)
        )

    def as_error(self) -> Exception:
        return InputError(self.message) if self.is_bad_input else RunError(self.message)


@dataclass(eq=False)
class OpenRun:
    """An experiment in its directory. Several share a driver, and one's failure stops no other."""

    experiment: Experiment
    store: Store
    error: Exception | None = None

    @contextlib.contextmanager
    def keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.error = error

    def raise_any_error(self) -> None:
        if self.error is not None:
            raise self.error


class Pass:
    """One job over one split, and the shards that it has so far."""

    def __init__(self, job: Job, model: Any, split: Split, store: Store) -> None:
        self.job, self.model, self.split, self.shards = job, model, split, Shards(store)
        self.plan, self.methods = split.plan(job.config.ray.chunk_size), list(job.methods)
        self.failures: list[Failure] = []
        self.solved = 0  # contexts solved by this driver
        self.method_seconds = collections.Counter[str]()
        self.method_solves = collections.Counter[str]()

    def missing(self) -> dict[tuple[str, ...], list[int]]:
        """The chunks that are left, by the methods that they lack."""
        missing = collections.defaultdict(list)
        for index in range(len(self.plan)):
            if methods := self.shards.lacking(index, self.methods):
                missing[methods].append(index)
        return dict(missing)

    def read(self, columns: list[str] | None = None) -> pd.DataFrame:
        return pa.concat_tables(self.shards.tables(self.methods, columns)).to_pandas()

    def assemble(self, store: Store) -> pd.DataFrame | None:
        config, problem = self.job.config, self.job.problem
        is_in_time_order = config.data.has_dates or self.split.tracking is not None or self.split.times is not None
        ceilings = Ceilings(store, config.tune.ceiling or DEFAULT_CEILING, problem.delay if is_in_time_order else None)
        return assemble(self.shards, self.methods, store, problem.metrics, len(self.split), ceilings)

    def record_times(self, store: Store) -> None:
        """Add each method's milliseconds a context to the manifest."""
        solves = +self.method_solves
        times = {label: round(1e3 * self.method_seconds[label] / count, 2) for label, count in solves.items()}
        if times:
            store.update_manifest({"milliseconds": (store.manifest() or {}).get("milliseconds", {}) | times})

    def keep_tracebacks(self) -> None:
        if self.failures:
            traces = (f"Context {failure.context_id}:\n{failure.trace}" for failure in self.failures[:100])
            self.shards.store.write("failures.txt", masked("\n".join(traces)).encode())

    def error(self, leaves_out: bool = False) -> Exception | None:
        """leaves_out: contexts whose costs are not finite are no error, as long as most are left."""
        are_few = 2 * len(self.failures) < len(self.split)
        if not self.failures or (leaves_out and are_few and all(each.is_not_finite for each in self.failures)):
            return None
        by_context = {failure.context_id or 0: failure for failure in self.failures}
        failures = [by_context[number] for number in sorted(by_context)]
        ids = ", ".join(str(failure.context_id) for failure in failures[:10]) + ", ..." * (len(failures) > 10)
        kept = "The other rows are kept, and the same command retries what is missing."
        if all(failure.is_bad_input for failure in failures):
            return InputError(f"{failures[0].message} Failed context ids: {ids}. {kept}")
        first = next(failure for failure in failures if not failure.is_bad_input)
        return RunError(
            f"Context {first.context_id} failed with {first.message}\nFailed context ids: {ids}. {kept} "
            f"Tracebacks are in {self.shards.store.location}/failures.txt."
        )
