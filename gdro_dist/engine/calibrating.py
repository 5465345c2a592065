"""The solves of a calibration, for several experiments at once. Nothing here reads a test context."""

import math

from gdro_dist.calibration.choice import Candidate
from gdro_dist.core.datasets import fingerprint
from gdro_dist.engine.anchoring import anchor
from gdro_dist.engine.driver import Driver
from gdro_dist.engine.searching import run_checks, run_search
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.spaces import Searched, shared_space, space_of
from gdro_dist.experiments.studies import Changes, Study, stages_of
from gdro_dist.experiments.validation import with_radius
from gdro_dist.runs.store import Store
from gdro_dist.runs.trial_files import TrialFiles
from gdro_dist.runs.tunings import Tuning, raised_by

_SHARED = "validation/shared.json"


def search_shared_settings(driver: Driver, experiment: Experiment, store: Store) -> Changes:
    """The best values of the keys that all methods depend on, as the first method judges them. They are chosen once."""
    config, label = experiment.config, with_radius(experiment)[0]
    if not (space := shared_space(config)):
        return {}
    if store.read_json(_SHARED) is None:
        entry = config.methods[label]
        searched = Searched(label, space | space_of(config, label), Candidate(entry.radius or 0.0))
        with TrialFiles(store, "shared") as files:
            reports = run_search(
                driver, Study(experiment, None, files.folder(store), searched.changes), files, searched
            )
        ended = [report for report in reports if report["eighths"] == 8 and math.isfinite(report["objective"])]
        if not ended and (failed := [report for report in reports if "failure" in report]):
            raise raised_by(failed[0])
        best = searched.changes(min(ended, key=lambda report: report["objective"])["config"]) if ended else {}
        store.write_json(_SHARED, {key: value for key, value in best.items() if key in space})
    return store.read_json(_SHARED)


def _climb(driver: Driver, running: list[Tuning], title: str) -> None:
    """Solve the ladders, and their further rungs, until none wants more."""
    while True:
        passes = {}
        for tuning in [tuning for tuning in running if tuning.error is None]:
            with tuning.keeping_errors():
                if wanted := tuning.ladder_passes():
                    passes[tuning] = wanted
        if not passes:
            return
        is_first = not next(iter(passes)).growths
        driver.complete(sum(passes.values(), []), f"{title}, at {'each radius' if is_first else 'further radii'}")
        for tuning, solved in passes.items():
            with tuning.keeping_errors():
                tuning.climb(solved)


def _search(driver: Driver, tuning: Tuning, searched: Searched) -> None:
    stages = stages_of(tuning.validation, tuning.experiment.config.seed)
    with TrialFiles(tuning.store, f"search-{fingerprint(searched.label)[:8]}") as files:
        study = Study(tuning.experiment, stages, folder := files.folder(tuning.store), searched.changes)
        tuning.take_search(searched, run_search(driver, study, files, searched), folder, len(stages))


def find_winners(driver: Driver, running: list[Tuning], title: str = "Validation") -> None:
    """Along the ladders, whose trials are free; and then by real solves, where a config asks for more than radii."""
    for tuning in running:
        with tuning.keeping_errors():
            anchor(driver, tuning.experiment, tuning.store, calibrating=True)
    _climb(driver, running, title)
    for tuning in [tuning for tuning in running if tuning.error is None]:
        with tuning.keeping_errors():
            for searched in filter(None, map(tuning.searched, tuning.calibrators)):
                _search(driver, tuning, searched)


def check_winners(driver: Driver, running: list[Tuning], home: Store) -> None:
    """Give each its `config` and what was realized on validation, or its `error`. Tune's logs go to `home`."""
    if not (running := [tuning for tuning in running if tuning.error is None]):
        return
    with TrialFiles(home, "checks") as files:
        studies = [Study(each.experiment, {8: each.parts[0]}, files.folder(each.store), dict) for each in running]
        checks = [(number, *check) for number, tuning in enumerate(running) for check in tuning.checks().items()]
        reports = run_checks(driver, studies, files, [(number, changes) for number, _, changes in checks])
        for number, (tuning, study) in enumerate(zip(running, studies)):
            own = {label: report for (place, label, _), report in zip(checks, reports) if place == number}
            with tuning.keeping_errors():
                tuning.take_checks(own, study.folder or "")
