"""Trials that really solve: each is a pass over a stage of the validation contexts, with shards of its own."""

import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import optuna
import pandas as pd

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.trials import STAGE_ENDS, Search, Trial
from gdro_dist.core.datasets import Split, fingerprint
from gdro_dist.core.errors import RunError
from gdro_dist.core.masking import masked
from gdro_dist.core.progress import progress
from gdro_dist.engine.anchoring import anchor
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.validation import judged_rows, validation_job, with_choices
from gdro_dist.runs.store import Store

STUDY = "study.db"


def stages_of(split: Split, seed: int) -> list[Split]:
    """Whole blocks in a seeded order, so that every trial meets the same contexts at each stage."""
    blocks = np.arange(len(split)) // split.run_length if split.run_length else split.blocks
    index = np.unique(np.arange(len(split)) if blocks is None else blocks, return_inverse=True)[1]
    places = (np.random.default_rng(seed).permutation(index.max() + 1)[index] + 1) / (index.max() + 1)
    stage = np.searchsorted(STAGE_ENDS, places)
    return [split.part(np.flatnonzero(stage == number).tolist()) for number in np.unique(stage)]


@dataclass
class RealSearch:
    driver: Driver
    experiment: Experiment
    store: Store
    label: str
    stages: list[Split]
    tables: list[ValidationCosts]  # for each objective

    def _passes(self, candidate: Candidate, stage: int) -> list[Pass]:
        trial = self.experiment.with_config(with_choices(self.experiment.config, {self.label: candidate}))
        anchor(self.driver, trial, self.store)
        job = validation_job(trial.job, trial.config, [self.label])
        folder = self.store.child(f"validation/search/{fingerprint([self.label, repr(candidate)])[:16]}")
        stages = enumerate(self.stages[: stage + 1])
        return [Pass(job, trial.model, split, folder.child(str(number))) for number, split in stages]

    def _result(self, candidate: Candidate, passes: list[Pass]) -> Trial:
        if (error := passes[-1].error()) is not None:
            return Trial(candidate, np.nan, None, error=masked(str(error)).splitlines()[0], share=0.0)
        rows = judged_rows(pd.concat([work.read() for work in passes], ignore_index=True), self.tables[0].settings)
        rows = rows.sort_values(["context_id", "draw"])
        columns = [rows[f"judged_{number}"].to_numpy(float) for number in range(len(self.tables))]
        first, *second = (table.objective(costs) for table, costs in zip(self.tables, columns))
        share = len(columns[0]) / len(self.tables[0].risk)
        return Trial(candidate, first, columns[0], second[0] if second else np.nan, share=share)

    def solve(self, candidates: list[Candidate], stage: int) -> list[Trial]:
        results, work = dict[str, Trial](), dict[str, list[Pass]]()
        for key, candidate in {repr(candidate): candidate for candidate in candidates}.items():
            try:
                work[key] = self._passes(candidate, stage)
            except Exception as error:  # a setting that its method refuses
                results[key] = Trial(candidate, np.nan, None, error=masked(str(error)).splitlines()[0], share=0.0)
        self.driver.complete([passes[-1] for passes in work.values()], "Search", is_quiet=True)
        return [results.get(repr(asked)) or self._result(asked, work[repr(asked)]) for asked in candidates]

    def run(self, search: Search) -> list[Trial]:
        self.driver.pool  # noqa: B018 - Ray must be started before it is imported
        from gdro_dist.engine.tune_trials import run_search

        settings, name = self.experiment.config.tune, f"search-{fingerprint(self.label)[:8]}"
        stops_early = settings.stop_early is not False and len(settings.objectives) == 1
        with (
            tempfile.TemporaryDirectory(prefix="gdro-tune-") as scratch,
            progress(f"Searching {self.label}", settings.trials, "trials") as tick,
        ):

            def solve(candidates: list[Candidate], stage: int) -> list[Trial]:
                tick(len(candidates) * (stage == 0))
                return self.solve(candidates, stage)

            folder = self.store.path("tune") if self.store.is_local else scratch
            shutil.rmtree(Path(folder, name), ignore_errors=True)  # a replay writes all of it again
            run_search(search, solve, len(self.stages), stops_early, folder, name)
            if not search.is_done:
                raise RunError("The search did not finish. The same command resumes it.")
            self._keep_study(search, Path(scratch, STUDY))
        if all(trial.costs is None for trial in search.trials):
            raise RunError(f"Every trial of {self.label} failed. The first said: {search.trials[0].error}")
        return [replace(trial, costs=None) if trial.error else trial for trial in search.trials]

    def _keep_study(self, search: Search, path: Path) -> None:
        """One SQLite file, with a study named after each method. It is built apart, since SQLite needs a local disk."""
        if (known := self.store.read(STUDY)) is not None:
            path.write_bytes(known)
        storage = optuna.storages.RDBStorage(f"sqlite:///{path}")
        if self.label in optuna.get_all_study_names(storage):
            optuna.delete_study(study_name=self.label, storage=storage)
        study = optuna.create_study(storage=storage, study_name=self.label, directions=search.study.directions)
        study.add_trials(search.study.trials)
        storage.engine.dispose()
        self.store.write(STUDY, path.read_bytes())
