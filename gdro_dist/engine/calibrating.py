"""Choosing each method's rule on validation contexts, for several experiments at once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.calibration.ceilings import Scores
from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.routine import choose_rule, winner
from gdro_dist.calibration.trials import Trial, search
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Split
from gdro_dist.core.errors import RunError
from gdro_dist.core.progress import say
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.experiments.borrowing import borrowed_path, solved_and_borrowing
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.experiments.validation import (
    cost_rows,
    excess_columns,
    path_job,
    trial_rows,
    validation_costs,
    validation_job,
    with_choices,
    with_radius,
)
from gdro_dist.experiments.variants import without_radius
from gdro_dist.runs.manifest import methods_of
from gdro_dist.runs.store import Store

_COLUMNS = ["context_id", "method", "radius", "cost", "cost_draws", "worst_case_loss", "risk", "block", "decision"]
_COLUMNS += ["nominal_loss", "loss_spread"]
_KEYS = ["block", "context_id", "draw"]
Stage = tuple[str, Job, Split]  # a folder under validation/, and what is solved into it


@dataclass(eq=False)
class Tuning:
    """One experiment on its way to a calibrated config. Several go through each stage together."""

    experiment: Experiment
    store: Store
    kept: dict[str, Candidate] = field(default_factory=dict)  # earlier choices, which test contexts were solved with
    costs: dict[str, ValidationCosts] = field(default_factory=dict)
    index: Any = None  # of those costs' rows
    rest: Any = None  # the rows of the contexts that are not solved along the path
    trials: dict[str, list[Trial]] = field(default_factory=dict)
    winners: dict[str, Candidate] = field(default_factory=dict)
    realized: dict[str, pd.Series] = field(default_factory=dict)  # each method's validation costs, as calibrated
    at_zero: Any = None  # the path's rows at radius 0
    scores: dict[str, Scores] = field(default_factory=dict)  # for the ceilings
    unmet: set[str] = field(default_factory=set)  # methods for which no radius met the requirement
    trial_rows: list[dict[str, Any]] = field(default_factory=list)
    curve_rows: list[dict[str, Any]] = field(default_factory=list)
    config: Config | None = None  # once it is calibrated
    error: Exception | None = None

    @functools.cached_property
    def validation(self) -> Split:
        """Without the last contexts, if their outcomes are not yet known when the test contexts begin."""
        split, delay = self.experiment.tracked_split("validation"), self.experiment.job.problem.delay
        return (
            split.part(slice(max(len(split) - delay, 2))) if delay and self.experiment.dataset.in_time_order else split
        )

    @functools.cached_property
    def ladder(self) -> Job:
        return path_job(self.experiment, with_radius(self.experiment))

    @functools.cached_property
    def parts(self) -> tuple[Split, Split]:
        """The contexts that are solved along the path, and those that borrow its moves."""
        return solved_and_borrowing(self.experiment, self.validation)

    @property
    def _labels(self) -> list[str]:
        """Methods without a radius are solved on validation for their ceilings and the recommendation."""
        return with_radius(self.experiment) + without_radius(self.experiment)

    def path_work(self) -> Stage:
        return "path", self.ladder, self.parts[0]

    def borrowing_work(self) -> Stage:
        job = validation_job(self.experiment.anchored_job(calibrating=True), self.experiment.config, self._labels)
        # Tracking leaves the training contexts out, so its chunks are not the others' chunks.
        is_shorter = self.experiment.config.tune.training_outcomes and self.validation.tracking is not None
        return (
            "borrowed" + "-tracked" * bool(is_shorter),
            replace(job, paths=dict.fromkeys(self._labels, [0.0])),
            self.parts[1],
        )

    def winners_work(self) -> Stage:
        self.winners = {label: winner(each, self.trials[label]) for label, each in self.costs.items()}
        config = with_choices(self.experiment.config, self.winners)
        # Format 1's `winners` are not reused: they may be those of another way of choosing.
        return "chosen", validation_job(self.experiment.anchored_job(), config, self._labels), self.parts[0]

    def check_winners(self, exact: pd.DataFrame) -> None:
        """Keep each winner that its cold solves bear out."""
        for label, table in self.costs.items():
            # The contexts of the path come first in the table; those that borrow keep the costs that were read.
            cold = exact[exact["method"] == label].sort_values(_KEYS[1:])
            choice = choose_rule(table, self.trials[label], label, lambda _, cold=cold: cold["cost"].to_numpy())  # type: ignore[misc]
            chosen, costs = choice.candidate, choice.costs
            self.unmet |= set() if choice.is_met else {label}
            if chosen != self.winners[label]:  # it fell back to radius 0, which the path has solved
                exact = pd.concat([exact[exact["method"] != label], self.at_zero[self.at_zero["method"] == label]])
            if self.kept.get(label, chosen).radius != chosen.radius:
                chosen, costs = self.kept[label], table.read(self.kept[label].radius)
            self.winners[label], self.realized[label] = chosen, pd.Series(costs, self.index)
            self.trial_rows += trial_rows(label, self.trials[label], Trial(chosen, table.objective(costs), costs))
            objectives = zip(table.radii, map(table.objective, table.costs.T))
            self.curve_rows += [{"method": label, "radius": radius, "objective": value} for radius, value in objectives]
        for label, own in exact.groupby("method") if "loss_spread" in exact else ():
            parts = (
                own.sort_values(_KEYS[1:])[name].to_numpy(float) for name in ("cost", "nominal_loss", "loss_spread")
            )
            self.scores[str(label)] = Scores.of(*parts)
        rows = pd.concat([exact, self.rest])
        for label in set(self._labels) - self.costs.keys():
            self.realized[label] = rows[rows["method"] == label].set_index(_KEYS)["cost"]
        self.realized = {
            label: self.realized[label] for label in self.experiment.config.methods if label in self.realized
        }
        self.config = with_choices(self.experiment.config, self.winners)


def _solve(
    driver: Driver, running: list[Tuning], stage: Callable[[Tuning], Stage], title: str
) -> list[tuple[Tuning, pd.DataFrame]]:
    passes = []
    for each in running:
        try:
            folder, job, split = stage(each)
            passes.append((each, Pass(job, each.experiment.model, split, each.store.child(f"validation/{folder}"))))
        except Exception as error:
            each.error = error
    if passes:
        driver.complete([work for _, work in passes], title)
    for each, work in passes:
        each.error = work.error()
    return [
        (each, cost_rows(work.read(_COLUMNS + excess_columns(work.job.problem))))
        for each, work in passes
        if each.error is None
    ]


def _served(driver: Driver, each: Tuning, labels: list[str]) -> tuple[list[Any], list[Any]]:
    """What real solves share: the job and the model, and every validation chunk with its draws.

    The driver keeps the draws, so that they outlive the node that made them.
    """
    experiment, split = each.experiment, each.validation
    plan, chunks = split.plan(experiment.config.ray.chunk_size), {}
    repeats, rank = len(each.costs[labels[0]].risk) // len(split), np.argsort(np.argsort(split.ids))
    source = driver.source(None, each.ladder, experiment.model, split, plan, range(len(plan)))
    source.references = None
    for request, result in driver.pool.stream([source], len(plan)):
        if result.failures:
            raise RunError(f"Context {result.failures[0].context_id} failed with {result.failures[0].message}")
        for (number, chunk), drawn in zip(request.work.parts(), result.value):
            rows = (repeats * rank[list(plan[number])][:, None] + np.arange(repeats)).ravel().tolist()
            work = replace(request.work, contexts=chunk, chunks=[(number, len(chunk.ids))])
            chunks[number] = rows, driver.put(work), driver.put(replace(result, value=[drawn], slow={}))
    return driver.solve_references(experiment.job, experiment.model), [chunks[index] for index in sorted(chunks)]


def _search(driver: Driver, running: list[Tuning]) -> None:
    real: list[tuple[Tuning, list[str]]] = []
    for each in running:
        settings = each.experiment.config.tune
        labels = [
            k
            for k, own in each.costs.items()
            if not own.wants_smallest and (settings.solves == "real" or own.search_budget)
        ]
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
        tuned = [label for label, own in methods_of(each.store.manifest() or {}).items() if "radius" in own]
        for label in labels:
            stores.append(each.store.child(f"validation/trials/{tuned.index(label)}"))
            needs = config.ray.solver_gpus, config.ray.task_memory, config.ray.timeout
            searches.append(
                RealSearch(
                    label, each.costs[label], config.seed, shared[0], shared[1], *needs, known_solves(stores[-1])
                )
            )
            owners.append(each)
    say(f"Searching {len(searches)} method(s) side by side, with real solves.")
    driver.begin("Real solves")
    driver.pool.actors.release()
    for owner, work, trials in zip(owners, searches, run_searches(searches, stores)):
        owner.trials[work.label] = trials


def choose_rules(driver: Driver, running: list[Tuning]) -> None:
    """Give each its `config` and what was realized on validation, or its `error`. Nothing here reads a test context."""
    tuned = [each for each in running if with_radius(each.experiment)]
    paths = dict(_solve(driver, tuned, Tuning.path_work, "Radius path"))
    for each, path in paths.items():
        each.at_zero = path[path["radius"] == 0]
    borrowing = [each for each in running if each.error is None and len(each.parts[1])]
    for each, rest in _solve(driver, borrowing, Tuning.borrowing_work, "More outcomes"):
        each.rest = rest
        if each in paths:
            borrowed = borrowed_path(each.experiment.job.problem, paths[each], each.rest, each.parts[1])
            paths[each] = pd.concat([paths[each], borrowed])
    for each, path in paths.items():
        if each.error is None:
            each.costs = {label: validation_costs(each.experiment, label, path) for label in each.ladder.paths}
            each.index = path.drop_duplicates(_KEYS).sort_values(_KEYS[1:]).set_index(_KEYS).index
    running = [each for each in running if each.error is None]
    _search(driver, running)
    for each, exact in _solve(driver, running, Tuning.winners_work, "Winners"):
        each.check_winners(exact)
