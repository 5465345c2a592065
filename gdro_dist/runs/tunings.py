"""One experiment on its way to a calibrated config: what it has solved on validation, and what follows from that."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import optuna
import pandas as pd

from gdro_dist.calibration.ceilings import Scores
from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.importance import importance_of
from gdro_dist.calibration.routine import Calibrator
from gdro_dist.calibration.trials import Trial, as_study
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Split
from gdro_dist.core.errors import InputError, RunError
from gdro_dist.experiments.job import Job
from gdro_dist.experiments.objectives import cost_rows, judged_rows, objective_names
from gdro_dist.experiments.rows import SCENARIO_COLUMNS
from gdro_dist.experiments.spaces import Searched, changes_of, space_of
from gdro_dist.experiments.studies import Changes, folder_of, validation_split
from gdro_dist.experiments.validation import (
    borrowed_path,
    calibrators_of,
    solved_and_borrowing,
    trial_rows,
    validation_costs,
    validation_job,
    with_choices,
)
from gdro_dist.experiments.variants import without_radius
from gdro_dist.runs.passes import OpenRun, Pass
from gdro_dist.runs.shards import Shards
from gdro_dist.runs.store import Store

_KEYS = ["block", "context_id", "draw"]


def raised_by(report: dict[str, Any]) -> Exception:
    return (InputError if report["failure_type"] in ("InputError", "NotFinite") else RunError)(report["failure"])


def _rows_in(store: Store, label: str) -> pd.DataFrame:
    tables = [table.to_pandas() for table in Shards(store).tables([label], None)]
    return cost_rows(pd.concat(tables, ignore_index=True).drop(columns=SCENARIO_COLUMNS, errors="ignore"))


@dataclass(eq=False)
class Tuning(OpenRun):
    """Several go through each stage together."""

    kept: dict[str, Candidate] = field(default_factory=dict)  # earlier choices, which test contexts were solved with
    path: Any = None  # the rows that were solved along the ladders
    rest: Any = None  # the rows of the contexts that borrow those moves
    index: Any = None  # of the rows that choices are made on
    left_out: set[int] = field(default_factory=set)  # the contexts whose costs are not finite
    growths: int = 0  # passes along the ladders
    tables: dict[str, list[ValidationCosts]] = field(default_factory=dict)  # for each objective
    realized: dict[str, pd.Series] = field(default_factory=dict)  # each method's validation costs, as calibrated
    scores: dict[str, Scores] = field(default_factory=dict)  # for the ceilings
    unmet: set[str] = field(default_factory=set)  # methods for which no radius met the requirement
    trial_rows: list[dict[str, Any]] = field(default_factory=list)
    curve_rows: list[dict[str, Any]] = field(default_factory=list)
    studies: dict[str, optuna.Study] = field(default_factory=dict)
    importance: dict[str, dict[str, float]] = field(default_factory=dict)  # of each setting that was searched
    config: Config | None = None  # once it is calibrated

    @functools.cached_property
    def validation(self) -> Split:
        return validation_split(self.experiment)

    @functools.cached_property
    def calibrators(self) -> dict[str, Calibrator]:
        return calibrators_of(self.experiment)

    @functools.cached_property
    def parts(self) -> tuple[Split, Split]:
        """The contexts that are solved along the ladder, and those that borrow its moves."""
        return solved_and_borrowing(self.experiment, self.validation)

    @property
    def _labels(self) -> list[str]:
        """Methods without a radius are solved on validation for their ceilings and the recommendation."""
        return [*self.calibrators, *without_radius(self.experiment)]

    def _pass(self, folder: str, paths: dict[str, list[float]], split: Split) -> Pass:
        job: Job = replace(validation_job(self.experiment.job, self.experiment.config, list(paths)), paths=paths)
        return Pass(job, self.experiment.model, split, self.store.child(f"validation/{folder}"))

    def ladder_passes(self) -> list[Pass]:
        """The rungs that are wanted next. The first time, also the contexts that borrow."""
        paths = {label: calibrator.wanted for label, calibrator in self.calibrators.items() if calibrator.wanted}
        passes = [self._pass(f"path_{self.growths}" if self.growths else "path", paths, self.parts[0])] if paths else []
        if not self.growths and len(self.parts[1]):
            # Tracking leaves the training contexts out, so its chunks are not the others' chunks.
            is_shorter = self.experiment.config.tune.training_outcomes and self.validation.tracking is not None
            at_zero = dict.fromkeys(self._labels, [0.0])
            passes.append(self._pass("borrowed-tracked" if is_shorter else "borrowed", at_zero, self.parts[1]))
        return passes

    def _usable(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows[~rows["context_id"].isin(self.left_out)]

    def climb(self, passes: list[Pass]) -> None:
        """Take in what `ladder_passes` have solved."""
        self.growths += 1
        for work in passes:
            if (error := work.error(leaves_out=True)) is not None:
                raise error
            self.left_out |= {failure.context_id or 0 for failure in work.failures}
            rows = cost_rows(work.read().drop(columns=SCENARIO_COLUMNS, errors="ignore"))
            if work.split is self.parts[0]:
                self.path = pd.concat([self.path, rows])
            else:
                self.rest = rows
        if self.path is None:
            return

        path, settings = self._usable(self.path), self.experiment.config.tune
        if self.rest is not None:
            path = pd.concat([path, borrowed_path(self.experiment.job.problem, path, self.rest, self.parts[1])])
        path = judged_rows(self._usable(path), settings, is_ladder=True)
        self.index = path.drop_duplicates(_KEYS).sort_values(_KEYS[1:]).set_index(_KEYS).index
        for label, calibrator in self.calibrators.items():
            if calibrator.wanted:
                numbers = range(len(settings.objectives))
                self.tables[label] = [validation_costs(self.experiment, label, path, number) for number in numbers]
                calibrator.climb(*self.tables[label])

    def searched(self, label: str) -> Searched | None:
        """What only real solves can search, if the config asks for any such thing."""
        config, calibrator = self.experiment.config, self.calibrators[label]
        space, table = space_of(config, label), calibrator.table
        if table.wants_smallest and space:
            raise InputError("tune.space cannot be searched under chance constraints. Leave it out.")
        if table.wants_smallest or not (space or config.tune.solves == "real" or table.search_budget):
            return None
        return Searched(label, space, calibrator.winner, table)

    def trial_rows_in(self, folder: str, label: str, changes: Changes, stages: int) -> pd.DataFrame:
        """The judged rows of a trial that solved all its stages."""
        home = Store.at(folder).child(folder_of(changes, self.experiment.config, stages))
        rows = pd.concat([_rows_in(home.child(str(number)), label) for number in range(stages)], ignore_index=True)
        return judged_rows(self._usable(rows), self.experiment.config.tune)

    def _terms(self, rows: pd.DataFrame) -> np.ndarray:
        """In the order of `index`, and NaN where a row is missing."""
        return rows.set_index(_KEYS[1:])["judged_0"].reindex(self.index.droplevel(0)).to_numpy(float)

    def take_search(self, searched: Searched, reports: list[dict[str, Any]], folder: str, stages: int) -> None:
        trials, names = [], objective_names(self.experiment.config.tune)
        for report in reports:
            point, costs = {key: report["config"][key] for key in searched.ranges}, None
            if report["eighths"] == 8 and "failure" not in report:
                costs = self._terms(self.trial_rows_in(folder, searched.label, searched.changes(point), stages))
            error, second = (
                report.get("failure", "").partition("\n")[0] or None,
                report[names[-1]] if names[1:] else np.nan,
            )
            figures = report["objective"], costs, second, error, report["share_solved"]
            trials.append(Trial(searched.candidate(point), *figures, point))
        if trials and all(trial.error for trial in trials):
            raise RunError(f"Every trial of {searched.label} failed. The first said: {trials[0].error}")
        if any(trial.costs is not None for trial in trials):  # else the time ran out, and the ladder's choice stands
            self.calibrators[searched.label].trials = trials
            self.studies[searched.label] = as_study(trials, searched.ranges, names)
            self.importance[searched.label] = importance_of(trials, searched.ranges)

    def estimated(self) -> dict[str, pd.Series]:
        """Each winner's costs as the search saw them."""
        return {label: pd.Series(each.costs_of(each.winner), self.index) for label, each in self.calibrators.items()}

    def checks(self) -> dict[str, Changes]:
        """By label, the settings to solve afresh."""
        winners = {label: changes_of(label, calibrator.winner) for label, calibrator in self.calibrators.items()}
        return {label: {"methods": [label]} | winners.get(label, {}) for label in self._labels}

    def _choose(self, label: str, exact: pd.DataFrame) -> tuple[Candidate, pd.DataFrame]:
        """The winner if its fresh solves bear it out, and the rows that its ceilings are made from."""
        calibrator, solved = self.calibrators[label], len(self.parts[0]) / sum(map(len, self.parts))
        table, choice = calibrator.table, calibrator.choice(self._terms(exact))
        chosen, costs = choice.candidate, choice.costs
        if not choice.is_met:
            self.unmet.add(label)
        if chosen != calibrator.winner:  # it fell back to radius 0, which the ladder has solved
            exact = self._usable(self.path[(self.path["method"] == label) & (self.path["radius"] == 0)])
        if self.kept.get(label, chosen).radius != chosen.radius:
            chosen, costs = self.kept[label], table.read(self.kept[label].radius)

        self.realized[label] = pd.Series(costs, self.index)
        self.trial_rows += trial_rows(
            label, calibrator.trials, Trial(chosen, table.objective(costs), costs), table, solved
        )
        objectives = zip(table.radii, map(table.objective, table.costs.T))
        self.curve_rows += [{"method": label, "radius": radius, "objective": value} for radius, value in objectives]
        if label not in self.studies:
            names = objective_names(self.experiment.config.tune)
            self.studies[label] = as_study(calibrator.trials, table.ranges(), names)
        return chosen, exact

    def take_checks(self, reports: dict[str, dict[str, Any]], folder: str) -> None:
        choices, settings = {}, self.experiment.config.tune
        for label, changes in self.checks().items():
            if "failure" in reports[label]:
                raise raised_by(reports[label])
            exact = self.trial_rows_in(folder, label, changes, stages=1)
            if label in self.calibrators:
                choices[label], exact = self._choose(label, exact)
            else:
                borrowing = None if self.rest is None else self._usable(self.rest[self.rest["method"] == label])
                rows = judged_rows(pd.concat([exact, borrowing]), settings)
                self.realized[label] = rows.set_index(_KEYS)["judged_0"]
            if "loss_spread" in exact:
                moments = exact.sort_values(_KEYS[1:])[["cost", "nominal_loss", "loss_spread", "radius"]]
                self.scores[label] = Scores.of(*moments.to_numpy(float).T)
        self.realized = {
            label: self.realized[label] for label in self.experiment.config.methods if label in self.realized
        }
        self.config = with_choices(self.experiment.config, choices)

    def omission(self) -> InputError | None:
        if not self.left_out:
            return None
        ids = ", ".join(map(str, sorted(self.left_out)[:10])) + (", ..." if len(self.left_out) > 10 else "")
        return InputError(
            f"The cost of the validation context(s) {ids} is not finite, so they were left out for all methods. The "
            "results stand on the others. Keep the loss defined for every context."
        )
