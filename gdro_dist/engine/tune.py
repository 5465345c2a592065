"""`gdro tune`: calibrate each method's rule on validation contexts, then score the winners once on test."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.trials import Trial, search, winner
from gdro_dist.config.loading import load_text, to_yaml
from gdro_dist.config.schema import Config
from gdro_dist.datasets import Split
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.engine.run import Finished, prepare_one, run_directory, score
from gdro_dist.errors import InputError, RunError, notice
from gdro_dist.experiments.borrowing import borrowed_path, solved_and_borrowing
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.experiments.validation import (
    as_tuned,
    cost_rows,
    path_job,
    trial_row,
    validation_costs,
    validation_job,
    with_choices,
    with_radius,
)
from gdro_dist.progress import say
from gdro_dist.runs.results import read_columns
from gdro_dist.runs.store import Store

_COLUMNS = ["context_id", "method", "radius", "cost", "cost_draws", "worst_case_loss", "risk", "block", "decision"]


@dataclass(eq=False)
class Calibration:
    """One experiment on its way to a calibrated config. Several go through each stage together."""

    experiment: Experiment
    store: Store
    costs: dict[str, ValidationCosts] = field(default_factory=dict)
    trials: dict[str, list[Trial]] = field(default_factory=dict)
    winners: dict[str, Candidate] = field(default_factory=dict)
    config: Config | None = None  # once it is calibrated
    error: Exception | None = None

    def saved(self) -> Config | None:
        content = self.store.read("calibrated.yaml")
        try:
            return None if content is None else load_text(content.decode())
        except (InputError, UnicodeDecodeError):
            notice(f"{self.store.location}/calibrated.yaml is damaged, so the rules are chosen again.")
            return None

    @functools.cached_property
    def validation(self) -> Split:
        return self.experiment.tracked_split("validation")

    @functools.cached_property
    def ladder(self) -> Job:
        return path_job(self.experiment, with_radius(self.experiment))

    @functools.cached_property
    def parts(self) -> tuple[Split, Split]:
        """The contexts that are solved along the path, and those that borrow its moves."""
        return solved_and_borrowing(self.experiment, self.validation)

    def path_work(self) -> tuple[Job, Split]:
        return self.ladder, self.parts[0]

    def borrowing_work(self) -> tuple[Job, Split]:
        return replace(self.ladder, paths=dict.fromkeys(self.ladder.paths, [0.0])), self.parts[1]

    def winners_work(self) -> tuple[Job, Split]:
        self.winners = {label: winner(each, self.trials[label], label) for label, each in self.costs.items()}
        config = with_choices(self.experiment.config, self.winners)
        return validation_job(self.experiment.anchored_job(), config, list(self.winners)), self.parts[0]

    def finish(self, exact: pd.DataFrame) -> None:
        """Check the winners' cold solves, and write curve.parquet, trials.parquet and calibrated.yaml."""
        rows, curve = [], []
        for label, table in self.costs.items():
            chosen, trials = self.winners[label], self.trials[label]
            # The contexts of the path come first in a table; those that borrow keep the costs that were read.
            costs = table.read(chosen.radius)
            cold = exact[exact["method"] == label].sort_values(["context_id", "draw"])["cost"].to_numpy()
            costs[: len(cold)] = cold
            solved, nominal = table.objective(costs), table.objective(table.costs[:, 0])
            if chosen.complexity and solved >= nominal and table.settings.objective != "coverage":
                notice(f"Solved exactly, {label}'s best rule is no better than radius 0, so it gets 0.")
                chosen = self.winners[label] = Candidate(0.0)
                solved = nominal
            same = [n for n, trial in enumerate(trials) if trial.candidate == chosen]
            same += [n for n, trial in enumerate(trials) if trial.candidate.radius == chosen.radius] + [len(trials)]
            for number, trial in enumerate([*trials, Trial(chosen, solved, costs)][: max(len(trials), same[0] + 1)]):
                marks = {"chosen": number == same[0], "solved_objective": solved if number == same[0] else np.nan}
                rows.append(trial_row(label, number, trial) | marks)
            objectives = map(table.objective, table.costs.T)
            curve += [{"method": label, "radius": r, "objective": value} for r, value in zip(table.radii, objectives)]
        self.store.write_table("curve.parquet", pa.Table.from_pylist(curve))
        self.store.write_table("trials.parquet", pa.Table.from_pylist(rows))
        self.config = with_choices(self.experiment.config, self.winners)
        self.store.write("calibrated.yaml", to_yaml(self.config))


def _solve(
    driver: Driver,
    running: list[Calibration],
    work_of: Callable[[Calibration], tuple[Job, Split]],
    folder: str,
    title: str,
) -> list[tuple[Calibration, pd.DataFrame]]:
    passes = []
    for each in running:
        try:
            job, split = work_of(each)
            passes.append((each, Pass(job, each.experiment.model, split, each.store.child(f"validation/{folder}"))))
        except Exception as error:
            each.error = error
    if passes:
        driver.complete([work for _, work in passes], title)
    for each, work in passes:
        each.error = work.error()
    return [(each, cost_rows(read_columns(work.shards, _COLUMNS))) for each, work in passes if each.error is None]


def _served(driver: Driver, each: Calibration, labels: list[str]) -> tuple[list[Any], list[Any]]:
    """What real solves share: the job and the model, and every validation chunk with its draws.

    The driver keeps the draws, so that they outlive the node that made them.
    """
    from gdro_dist.engine.pool import Request

    experiment, split = each.experiment, each.validation
    job, plan = each.ladder, split.plan(experiment.config.ray.chunk_size)
    model, chunks = driver.reference(experiment.model), {}
    repeats, rank = len(each.costs[labels[0]].risk) // len(split), np.argsort(np.argsort(split.ids))
    requests = (Request(index, model, None, job.draw_plan(), split.chunk(rows)) for index, rows in enumerate(plan))
    for request, reply in driver.pool.stream(requests, len(plan)):
        if reply.failures:
            raise RunError(f"Context {reply.failures[0].context_id} failed with {reply.failures[0].message}")
        rows = (repeats * rank[list(plan[request.tag])][:, None] + np.arange(repeats)).ravel().tolist()
        chunks[request.tag] = rows, driver.put(request.chunk), driver.put(reply)
    return driver.solve_references(experiment.job, experiment.model), [chunks[index] for index in sorted(chunks)]


def _search(driver: Driver, running: list[Calibration]) -> None:
    real: list[tuple[Calibration, list[str]]] = []
    for each in running:
        settings = each.experiment.config.tune
        solves = settings.objective != "coverage"
        labels = [k for k, own in each.costs.items() if solves and (settings.solves == "real" or own.search_budget)]
        real += [(each, labels)] * bool(labels)
        seed = each.experiment.config.seed
        each.trials = {label: search(own, seed) for label, own in each.costs.items() if label not in labels}
    if not real:
        return
    driver.pool  # noqa: B018 - Ray must be started before it is imported
    from gdro_dist.engine.tune_trials import RealSearch, known_solves, run_searches

    searches, stores, owners = [], [], []
    for each, labels in real:
        config, shared = each.experiment.config, _served(driver, each, labels)
        for label in labels:
            stores.append(each.store.child(f"validation/trials/{list(each.costs).index(label)}"))
            rest = config.ray.solver_gpus, known_solves(stores[-1])
            searches.append(RealSearch(label, each.costs[label], config.seed, *shared, *rest))
            owners.append(each)
    say(f"Searching {len(searches)} method(s) side by side, with real solves.")
    driver.pool.release()
    driver.pool.ask_for(sum(3 * len(each.chunks) for each in searches))  # a batch of trials on a third of the chunks
    for owner, work, trials in zip(owners, searches, run_searches(searches, stores)):
        owner.trials[work.label] = trials


def calibrate(driver: Driver, calibrations: list[Calibration]) -> None:
    """Give each its `config` or its `error`. Nothing here reads a test context."""
    for each in calibrations:
        each.config = each.saved()
    running = [each for each in calibrations if each.config is None]
    paths = dict(_solve(driver, running, Calibration.path_work, "path", "Radius path"))
    borrowing = [each for each in paths if len(each.parts[1])]
    for each, rest in _solve(driver, borrowing, Calibration.borrowing_work, "borrowed", "More outcomes"):
        paths[each] = pd.concat(
            [paths[each], borrowed_path(each.experiment.job.problem, paths[each], rest, each.parts[1])]
        )
    running = [each for each in paths if each.error is None]
    for each in running:
        each.costs = {label: validation_costs(each.experiment, label, paths[each]) for label in each.ladder.paths}
    _search(driver, running)
    # Format 1's `winners` are not reused: they may be those of another way of choosing.
    for each, exact in _solve(driver, running, Calibration.winners_work, "chosen", "Winners"):
        each.finish(exact)


def load_for_tuning(config: Config, dataset: Any = None) -> Experiment:
    experiment = Experiment.load(as_tuned(config), calibrating=True, dataset=dataset)
    validation = experiment.dataset.validation
    if len(validation) < 2 or validation.outcomes is None:
        raise InputError("Tuning needs at least 2 validation contexts with their outcomes. Add them to the data.")
    if not with_radius(experiment):
        raise InputError("No method of this config has a radius to tune. Add one, such as methods.gdro.radius=1.")
    return experiment


def tune(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    experiment = load_for_tuning(config)
    directory = run_directory("tune", experiment.config, experiment.identity(), out, experiment.notes())
    with directory as store, Driver(config.ray, address) as driver:
        prepare_one(driver, experiment, store)
        calibration = Calibration(experiment, store)
        calibrate(driver, [calibration])
        if calibration.config is None:
            raise calibration.error or RunError("The calibration did not finish.")
        return score(driver, experiment.with_config(calibration.config), store)
