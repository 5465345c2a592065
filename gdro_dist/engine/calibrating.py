"""Choosing each method's rule on validation contexts, for several experiments at once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from gdro_dist.calibration.ceilings import Scores
from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.routine import choose_rule, winner
from gdro_dist.calibration.trials import Search, Trial, search
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Split, fingerprint
from gdro_dist.core.errors import InputError
from gdro_dist.engine.anchoring import anchor
from gdro_dist.engine.driver import Driver, OpenRun, Pass
from gdro_dist.engine.searching import RealSearch, stages_of
from gdro_dist.experiments.job import Job
from gdro_dist.experiments.rows import SCENARIO_COLUMNS
from gdro_dist.experiments.validation import (
    borrowed_path,
    cost_rows,
    judged_rows,
    path_job,
    solved_and_borrowing,
    space_of,
    trial_rows,
    validation_costs,
    validation_job,
    with_choices,
    with_radius,
)
from gdro_dist.experiments.variants import without_radius

_KEYS = ["block", "context_id", "draw"]
Stage = tuple[str, Job, Split]  # a folder under validation/, and what is solved into it


@dataclass(eq=False)
class Tuning(OpenRun):
    """One experiment on its way to a calibrated config. Several go through each stage together."""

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
    importance: dict[str, dict[str, float]] = field(default_factory=dict)  # of each setting that was searched
    config: Config | None = None  # once it is calibrated

    @functools.cached_property
    def validation(self) -> Split:
        """Without the last contexts, if their outcomes are not yet known when the test contexts begin."""
        split, delay = self.experiment.tracked_split("validation"), self.experiment.job.problem.delay
        waits = delay and self.experiment.dataset.in_time_order
        return split.part(slice(max(len(split) - delay, 2))) if waits else split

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
        job = validation_job(self.experiment.job, self.experiment.config, self._labels)
        # Tracking leaves the training contexts out, so its chunks are not the others' chunks.
        is_shorter = self.experiment.config.tune.training_outcomes and self.validation.tracking is not None
        folder = "borrowed-tracked" if is_shorter else "borrowed"
        return folder, replace(job, paths=dict.fromkeys(self._labels, [0.0])), self.parts[1]

    def winners_work(self, driver: Driver) -> Stage:
        self.winners = {label: winner(table, self.trials[label]) for label, table in self.costs.items()}
        chosen = self.experiment.with_config(with_choices(self.experiment.config, self.winners))
        anchor(driver, chosen, self.store)
        # Format 1's `winners` are not reused: they may be those of another way of choosing.
        folder = f"chosen-{fingerprint(repr(self.winners))[:8]}" if self.importance else "chosen"
        return folder, validation_job(chosen.job, chosen.config, self._labels), self.parts[0]

    def check_winners(self, exact: pd.DataFrame) -> None:
        """Keep each winner that its cold solves bear out."""
        settings = self.experiment.config.tune
        exact, solved = judged_rows(exact, settings), len(self.parts[0]) / sum(map(len, self.parts))
        for label, table in self.costs.items():
            # The contexts of the path come first in the table; those that borrow keep the costs that were read.
            cold = exact[exact["method"] == label].sort_values(_KEYS[1:])
            choice = choose_rule(table, self.trials[label], label, lambda _, cold=cold: cold["judged_0"].to_numpy())  # type: ignore[misc]
            chosen, costs = choice.candidate, choice.costs
            self.unmet |= set() if choice.is_met else {label}
            if chosen != self.winners[label]:  # it fell back to radius 0, which the path has solved
                exact = pd.concat([exact[exact["method"] != label], self.at_zero[self.at_zero["method"] == label]])
            if self.kept.get(label, chosen).radius != chosen.radius:
                chosen, costs = self.kept[label], table.read(self.kept[label].radius)
            self.winners[label], self.realized[label] = chosen, pd.Series(costs, self.index)
            final = Trial(chosen, table.objective(costs), costs)
            self.trial_rows += trial_rows(label, self.trials[label], final, table, solved)
            objectives = zip(table.radii, map(table.objective, table.costs.T))
            self.curve_rows += [{"method": label, "radius": radius, "objective": value} for radius, value in objectives]
        for label, part in exact.groupby("method") if "loss_spread" in exact else ():
            moments = part.sort_values(_KEYS[1:])[["cost", "nominal_loss", "loss_spread", "radius"]]
            self.scores[str(label)] = Scores.of(*moments.to_numpy(float).T)
        rows = judged_rows(pd.concat([exact, self.rest]), settings)
        for label in set(self._labels) - self.costs.keys():
            self.realized[label] = rows[rows["method"] == label].set_index(_KEYS)["judged_0"]
        labels = [label for label in self.experiment.config.methods if label in self.realized]
        self.realized = {label: self.realized[label] for label in labels}
        self.config = with_choices(self.experiment.config, self.winners)


def _solve(
    driver: Driver, running: list[Tuning], stage: Callable[[Tuning], Stage], title: str
) -> list[tuple[Tuning, pd.DataFrame]]:
    passes = []
    for tuning in running:
        with tuning.keeping_errors():
            folder, job, split = stage(tuning)
            passes.append(
                (tuning, Pass(job, tuning.experiment.model, split, tuning.store.child(f"validation/{folder}")))
            )
    if passes:
        driver.complete([work for _, work in passes], title)
    for tuning, work in passes:
        tuning.error = work.error()
    solved = [(tuning, work.read()) for tuning, work in passes if tuning.error is None]
    return [(tuning, cost_rows(rows.drop(columns=SCENARIO_COLUMNS, errors="ignore"))) for tuning, rows in solved]


def _search(driver: Driver, tuning: Tuning, label: str, tables: list[ValidationCosts]) -> list[Trial]:
    """Along the ladder, which is free; and then by real solves, if the config asks for more than radii."""
    config, table = tuning.experiment.config, tables[0]
    trials, space = search(table, config.seed), space_of(config, label)
    if table.wants_smallest and space:
        raise InputError("tune.space cannot be searched under chance constraints. Leave it out.")
    if table.wants_smallest or not (space or config.tune.solves == "real" or table.search_budget):
        second = [other.objective(other.read(trial.candidate.radius)) for other in tables[1:] for trial in trials]
        return [replace(trial, second=value) for trial, value in zip(trials, second)] or trials
    real = Search(table, config.seed, space or None, winner(table, trials))
    stages = stages_of(tuning.validation, config.seed)
    trials = RealSearch(driver, tuning.experiment, tuning.store, label, stages, tables).run(real)
    tuning.importance[label] = real.importance()
    return trials


def choose_rules(driver: Driver, running: list[Tuning], phase: str = "Validation") -> None:
    """Give each its `config` and what was realized on validation, or its `error`. Nothing here reads a test context."""
    for tuning in running:
        with tuning.keeping_errors():
            anchor(driver, tuning.experiment, tuning.store, calibrating=True)
    tuned = [tuning for tuning in running if with_radius(tuning.experiment) and tuning.error is None]
    paths = dict(_solve(driver, tuned, Tuning.path_work, f"{phase}, at each radius"))
    for tuning, path in paths.items():
        tuning.at_zero = path[path["radius"] == 0]
    borrowing = [tuning for tuning in running if tuning.error is None and len(tuning.parts[1])]
    for tuning, rest in _solve(driver, borrowing, Tuning.borrowing_work, f"{phase}, on more outcomes"):
        tuning.rest = rest
        if tuning in paths:
            borrowed = borrowed_path(tuning.experiment.job.problem, paths[tuning], tuning.rest, tuning.parts[1])
            paths[tuning] = pd.concat([paths[tuning], borrowed])
    for tuning, path in paths.items():
        with tuning.keeping_errors():
            settings = tuning.experiment.config.tune
            path, count = judged_rows(path, settings), len(settings.objectives)
            tuning.index = path.drop_duplicates(_KEYS).sort_values(_KEYS[1:]).set_index(_KEYS).index
            for label in tuning.ladder.paths:
                tables = [validation_costs(tuning.experiment, label, path, number) for number in range(count)]
                tuning.costs[label], tuning.trials[label] = tables[0], _search(driver, tuning, label, tables)
    running = [tuning for tuning in running if tuning.error is None]
    winners_work = functools.partial(Tuning.winners_work, driver=driver)
    for tuning, exact in _solve(driver, running, winners_work, f"{phase}, at the chosen radii"):
        tuning.check_winners(exact)
