"""`gdro run`: every method on every test context."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.engine.lock import exclusive
from gdro_dist.engine.results import assemble
from gdro_dist.engine.session import in_ray_job
from gdro_dist.engine.store import Store
from gdro_dist.errors import notice
from gdro_dist.experiments.config import Config
from gdro_dist.experiments.experiment import Experiment, fingerprint
from gdro_dist.experiments.loading import to_yaml


@dataclass(frozen=True)
class Finished:
    store: Store
    summary: pd.DataFrame | None
    error: Exception | None  # some contexts or cells failed, and the rest are in the store


@contextlib.contextmanager
def run_directory(command: str, config: Config, identity: dict[str, Any], out: str | None) -> Iterator[Store]:
    """The locked directory of this work. The default name depends on the work, so a repeat resumes it."""
    slug = re.sub(r"[^\w-]+", "_", config.name)[:60]
    store = Store.at(out or f"runs/{slug}-{command}-{fingerprint(identity)[:8]}")
    if in_ray_job() and store.is_local and not store.location.startswith(("/", "~", "file:")):
        notice("A job's working directory is temporary. Give --out an absolute path or a URI to keep the results.")
    with exclusive(store):
        store.claim(command, identity)
        store.write("config.yaml", to_yaml(config))
        yield store


def prepare_one(driver: Driver, experiment: Experiment, store: Store) -> None:
    for error in driver.prepare([(experiment, store)]).values():
        raise error


def scoring_pass(experiment: Experiment, store: Store) -> Pass:
    return Pass(experiment.anchored_job(), experiment.model, experiment.dataset.test, store.child("shards"))


def score(driver: Driver, experiment: Experiment, store: Store) -> Finished:
    work = scoring_pass(experiment, store)
    driver.complete([work], "Test contexts")
    return Finished(store, assemble(work, store), work.error())


def run(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    experiment = Experiment.load(config)
    with run_directory("run", config, experiment.identity(), out) as store, Driver(config.ray, address) as driver:
        prepare_one(driver, experiment, store)
        return score(driver, experiment, store)
