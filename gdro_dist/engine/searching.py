"""The trials of `gdro tune`, under Ray Tune's own searchers and schedulers.

The shards are a search's memory. With one trial at a time it repeats exactly, so one that was killed replays its
trials for nothing, and goes on.
"""

import logging
import math
import os
from collections.abc import Callable
from typing import Any

import optuna

from gdro_dist.calibration.criterion import Range
from gdro_dist.config.schema import Config
from gdro_dist.core.errors import notice
from gdro_dist.core.progress import progress
from gdro_dist.engine.driver import Driver
from gdro_dist.engine.trial import CHECK, STUDY, as_trainable
from gdro_dist.experiments.objectives import objective_names
from gdro_dist.experiments.spaces import Searched
from gdro_dist.experiments.studies import Changes, Study
from gdro_dist.runs.trial_files import TrialFiles

Report = dict[str, Any]  # a trial's last metrics, with its parameters as `config`
_CPUS_PER_CHECK = 8
_RESTARTS = 3  # of a trial whose process dies


def _domain(span: Range | list[Any]) -> Any:
    from ray import tune

    if isinstance(span, list):
        return tune.choice(span)
    if span.integer:
        return (tune.lograndint if span.log else tune.randint)(int(span.low), int(span.high) + 1)
    return (tune.loguniform if span.log else tune.uniform)(span.low, span.high)


def _watcher(on_end: Callable[[], None]) -> Any:
    from ray import tune

    class Watcher(tune.Callback):
        hook: Callable[[], None]

        def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
            self.hook()

        def __reduce__(self) -> tuple[Any, ...]:
            return tune.Callback, ()  # Tune pickles its callbacks beside its logs, and the hook holds the driver

    watcher = Watcher()
    watcher.hook = on_end
    return watcher


def _fit(
    driver: Driver, studies: list[Study], files: TrialFiles, title: str, count: int, space: Any, **tuning: Any
) -> list[Report]:
    """Each trial's report, in the order that they were asked for."""
    settings = studies[0].experiment.config.tune
    failed = dict.fromkeys(["objective", *objective_names(settings)], math.nan) | {"eighths": 0, "share_solved": 0.0}
    trainable = as_trainable(driver, studies, failed)
    from ray import tune

    os.environ.update(TUNE_DISABLE_SIGINT_HANDLER="1", RAY_AIR_NEW_OUTPUT="0")
    logging.getLogger("ray.tune").setLevel(logging.CRITICAL)  # failed trials are counted by the caller
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    driver.begin(title, 0, count)
    with progress(title, count, "trials") as tick, files.logs() as (storage, name):

        def on_end() -> None:
            files.keep()
            tick(1)
            if driver.status:
                driver.status.advance(1)

        callbacks = [_watcher(on_end), *(callback.build() for callback in settings.callbacks or ())]
        restarts = tune.FailureConfig(max_failures=_RESTARTS)
        running = tune.RunConfig(name, storage, verbose=0, callbacks=callbacks, failure_config=restarts)
        searching = tune.TuneConfig(reuse_actors=True, trial_dirname_creator=lambda trial: trial.trial_id, **tuning)
        results = tune.Tuner(trainable, param_space=space, tune_config=searching, run_config=running).fit()

    reports: list[Report] = []
    for result in (results[number] for number in range(len(results))):
        if result.error is not None:
            died = {"failure": "Its process died again and again.", "failure_type": "RunError"}
            reports.append(failed | died | {"config": result.config})
        elif result.config:  # else the time ran out before it began
            reports.append(failed | (result.metrics or {}) | {"config": result.config})
    for message in dict.fromkeys(line for report in reports for line in report.get("notices", "").splitlines()):
        driver.tell(message)
    return reports


def run_checks(
    driver: Driver, studies: list[Study], files: TrialFiles, checks: list[tuple[int, Changes]]
) -> list[Report]:
    """A trial for each study's number and changes. None depends on another, so a large cluster runs several at once."""
    driver.pool.survey(1)
    from ray import tune

    space = {CHECK: tune.grid_search([{STUDY: number, **changes} for number, changes in checks])}
    at_once = max(studies[0].experiment.config.tune.concurrency or 1, driver.pool.cpus // _CPUS_PER_CHECK)
    return _fit(driver, studies, files, "Checking the choices", len(checks), space, max_concurrent_trials=at_once)


def _methods_of_search(config: Config, searched: Searched) -> dict[str, Any]:
    from ray.tune.schedulers import ASHAScheduler
    from ray.tune.search.optuna import OptunaSearch

    settings, names = config.tune, objective_names(config.tune)
    goal: dict[str, Any] = {"metric": names[0], "mode": "min"}
    if settings.searcher is not None:
        searcher = settings.searcher.build()
    else:
        goals = goal if len(names) == 1 else {"metric": names, "mode": ["min", "min"]}
        searcher = OptunaSearch(**goals, points_to_evaluate=searched.first_points(), seed=config.seed)
    scheduler = None if settings.scheduler is None else settings.scheduler.build()
    if scheduler is None and settings.stop_early is not False and len(names) == 1:
        scheduler = ASHAScheduler("eighths", **goal, max_t=8, reduction_factor=2)
    # Tune refuses a goal that the searcher or the scheduler has been given already.
    lacking = [part for part in (searcher, scheduler) if part is not None and not getattr(part, "metric", None)]
    for part in lacking:
        part.set_search_properties(*goal.values(), *([{}] if part is searcher else []))
    return {"search_alg": searcher, "scheduler": scheduler}


def run_search(driver: Driver, study: Study, files: TrialFiles, searched: Searched) -> list[Report]:
    driver.session.connect()
    settings, space = study.experiment.config.tune, {key: _domain(span) for key, span in searched.ranges.items()}
    limits = {"num_samples": settings.trials, "time_budget_s": settings.seconds}
    tuning = limits | {"max_concurrent_trials": settings.concurrency or 1}
    tuning |= _methods_of_search(study.experiment.config, searched)
    reports = _fit(driver, [study], files, f"Searching {searched.label}", settings.trials, space, **tuning)
    if failures := [report["failure"].splitlines()[0] for report in reports if "failure" in report]:
        notice(f"{len(failures)} of {len(reports)} trials of {searched.label} failed. The first said: {failures[0]}")
    return reports
