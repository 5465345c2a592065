"""`gdro run`: every method on every test context."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import fingerprint
from gdro_dist.core.files import check_outlasts_job
from gdro_dist.engine.anchoring import anchor
from gdro_dist.engine.driver import Driver
from gdro_dist.engine.verifying import verify
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.runs.lock import exclusive
from gdro_dist.runs.manifest import check_claim, claim
from gdro_dist.runs.passes import OpenRun, Pass
from gdro_dist.runs.store import Store, before_any_work
from gdro_dist.runs.trust import write_config


@dataclass(frozen=True)
class Finished:
    store: Store
    summary: pd.DataFrame | None
    error: Exception | None  # some contexts or cells failed, and the rest are in the store
    problem: DecisionProblem | None = None


def _default_directory(command: str, identity: dict[str, Any]) -> str:
    name = re.sub(r"[^\w-]+", "_", identity["config"]["name"])[:60]
    return f"runs/{name}-{command}-{fingerprint(identity)[:8]}"


@contextlib.contextmanager
def run_directory(
    command: str, config: Config, identity: dict[str, Any], out: str | None, notes: dict[str, Any]
) -> Iterator[Store]:
    """The locked directory of this work. The default name depends on the work, so a repeat resumes it."""
    check_outlasts_job(out)
    store = Store.at(out or _default_directory(command, identity))
    with before_any_work():
        check_claim(store, command, identity)  # the lock is a file too, and must not go into another's folder
    with exclusive(store):
        claim(store, command, identity, notes)
        store.clear_leftovers()
        write_config(store, "config.yaml", config)
        yield store


def scoring_pass(driver: Driver, experiment: Experiment, store: Store) -> Pass:
    anchor(driver, experiment, store)
    split = experiment.tracked_split("test")
    if split.tracking is not None:
        shift, stretch = split.tracking.mean(2).T.numpy()
        drift = pa.table({"context_id": list(split.ids), "shift": shift, "stretch": stretch})
        store.write_table("drift.parquet", drift)
    return Pass(experiment.job, experiment.model, split, store.child("shards"))


def score(driver: Driver, experiment: Experiment, store: Store) -> Finished:
    work = scoring_pass(driver, experiment, store)
    driver.complete([work], "Test contexts")
    work.record_times(store)
    driver.record_devices(store)
    driver.begin("Summary")
    return Finished(store, work.assemble(store), work.error(), experiment.job.problem)


def run(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    experiment = Experiment.load(config)
    directory = run_directory("run", config, experiment.identity(), out, experiment.notes())
    with directory as store, Driver(config.ray, address, store) as driver:
        driver.prepare([opened := OpenRun(experiment, store)])
        verify(driver, [opened])
        opened.raise_any_error()
        return score(driver, experiment, store)
