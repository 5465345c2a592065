"""`gdro tune`: calibrate each method's rule on validation contexts, then score the winners once on test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.calibration.choice import Candidate, Landscape
from gdro_dist.config.loading import load_text, to_yaml
from gdro_dist.config.schema import Config
from gdro_dist.data.splits import Split
from gdro_dist.engine.driver import Driver, Pass, say
from gdro_dist.engine.run import Finished, prepare_one, run_directory, score
from gdro_dist.errors import InputError, RunError, notice
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.experiments.validation import (
    landscape_of,
    path_job,
    trial_row,
    validation_job,
    with_choices,
    with_method_settings,
    with_radius,
)
from gdro_dist.runs.results import read_shards
from gdro_dist.runs.store import Store

if TYPE_CHECKING:
    from gdro_dist.engine.pool import Pool


@dataclass(frozen=True)
class _RealSolves:
    """Runs inside a trial: solves every third chunk of the validation contexts under a candidate rule."""

    pool: "Pool"
    model: list[Any]
    job: Job
    label: str
    split: Split

    def __call__(self, candidate: Candidate, stage: int) -> np.ndarray:
        import ray

        from gdro_dist.engine.pool import Request
        from gdro_dist.engine.search import STAGES

        job = validation_job(self.job, with_choices(self.job.config, {self.label: candidate}), [self.label])
        references, plan = [*self.model, ray.put(job)], self.split.plan(job.config.ray.chunk_size)
        requests = (Request(rows, references, job.draw_plan(), self.split.chunk(rows)) for rows in plan[stage::STAGES])
        costs = np.full(len(self.split), np.nan)
        for request, reply in self.pool.stream(requests):
            if reply.failures:
                raise RunError(f"Context {reply.failures[0].context_id} failed with {reply.failures[0].message}")
            solved = pq.read_table(pa.BufferReader(reply.value))["cost"].to_numpy()
            costs[list(request.tag)] = np.where(np.isnan(solved), np.inf, solved)
        return costs


def _validation_costs(driver: Driver, experiment: Experiment, job: Job, shards: Store, title: str) -> pd.DataFrame:
    work = Pass(job, experiment.model, experiment.dataset.validation, shards)
    driver.complete([work], title)
    if error := work.error():
        raise error
    return read_shards(work.shards, work.shard_names(), ["context_id", "method", "radius", "cost", "risk", "block"])


def _search(
    driver: Driver, experiment: Experiment, label: str, landscape: Landscape, store: Store
) -> tuple[Candidate, list[dict]]:
    config, solver, pool = experiment.config, None, driver.pool
    from gdro_dist.engine.search import search

    if config.tune.solves == "real" or landscape.search_budget:
        solver = _RealSolves(
            pool, [driver.reference(experiment.model)], experiment.job, label, experiment.dataset.validation
        )
    say(f"Searching {label}: {config.tune.trials} trials.")
    trials = search(landscape, solver, config.tune, config.seed, store)
    winner = landscape.choose([(candidate, costs) for candidate, _, costs in trials if costs is not None])
    return winner, [
        trial_row(label, number, each, value, costs is None) for number, (each, value, costs) in enumerate(trials)
    ]


def calibrate(driver: Driver, experiment: Experiment, store: Store) -> Config:
    """Write curve.parquet, trials.parquet and calibrated.yaml. Nothing here reads a test context."""
    config, labels = experiment.config, with_radius(experiment)
    job = path_job(experiment, labels)
    path = _validation_costs(driver, experiment, job, store.child("validation/path"), "Radius path")
    landscapes = {label: landscape_of(experiment, label, path) for label in labels}
    winners, rows = {}, []
    for index, label in enumerate(labels):
        winners[label], trials = _search(
            driver, experiment, label, landscapes[label], store.child(f"validation/trials/{index}")
        )
        rows += trials
    job = validation_job(experiment.anchored_job(), with_choices(config, winners), labels)
    exact = _validation_costs(driver, experiment, job, store.child("validation/winners"), "Winners")
    solved = {}
    for label, landscape in landscapes.items():
        costs = exact[exact["method"] == label].sort_values("context_id")["cost"].to_numpy()
        solved[label] = landscape.objective(costs)
        if winners[label].complexity and solved[label] >= landscape.objective(landscape.costs[:, 0]):
            notice(
                f"Solved exactly, {label}'s best rule is no better than radius 0, so it gets 0. Try tune.solves=real."
            )
            winners[label], solved[label] = Candidate(0.0), landscape.objective(landscape.costs[:, 0])
    trials_table = pd.DataFrame(rows)
    chosen = [row.pop("candidate") == winners[row["method"]] for row in rows]
    trials_table = trials_table.drop(columns="candidate").assign(chosen=chosen)
    trials_table["chosen"] &= ~trials_table.duplicated(["method", "chosen"])
    trials_table["solved_objective"] = trials_table["method"].map(solved).where(trials_table["chosen"])
    curve = [
        {"method": label, "radius": radius, "objective": landscape.objective(landscape.costs[:, column])}
        for label, landscape in landscapes.items()
        for column, radius in enumerate(landscape.radii)
    ]
    store.write_table("curve.parquet", pa.Table.from_pylist(curve))
    store.write_table("trials.parquet", pa.Table.from_pandas(trials_table, preserve_index=False))
    calibrated = with_choices(config, winners)
    store.write("calibrated.yaml", to_yaml(calibrated))
    return calibrated


def tune(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    config = with_method_settings(config)
    experiment = Experiment.load(config, calibrating=True)
    validation = experiment.dataset.validation
    if len(validation) < 2 or validation.outcomes is None:
        raise InputError("Tuning needs at least 2 validation contexts with their outcomes. Add them to the data.")
    if not with_radius(experiment):
        raise InputError("No method of this config has a radius to tune. Add one, such as methods.gdro.radius=1.")
    with (
        run_directory("tune", config, experiment.identity(), out, experiment.notes()) as store,
        Driver(config.ray, address) as driver,
    ):
        prepare_one(driver, experiment, store)
        saved = store.read("calibrated.yaml")
        calibrated = calibrate(driver, experiment, store) if saved is None else load_text(saved.decode())
        return score(driver, experiment.with_config(calibrated), store)
