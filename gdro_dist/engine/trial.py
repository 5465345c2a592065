"""The Tune trainable. A trial fans its solves out as tasks, which draw from the same actors as the driver's."""

import atexit
import functools
import io
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from gdro_dist.config.schema import Config, Ray
from gdro_dist.core.errors import Notice
from gdro_dist.core.masking import masked
from gdro_dist.engine.anchoring import anchor
from gdro_dist.engine.driver import Driver
from gdro_dist.engine.session import Session
from gdro_dist.experiments.studies import Study, folder_of, labels_of, metrics_of
from gdro_dist.experiments.validation import load_for_trials, validation_job
from gdro_dist.runs.passes import OpenRun, Pass
from gdro_dist.runs.store import Store

CHECK, STUDY = "gdro_check", "gdro_study"  # the parameters of a check: its changes, and among those its study's number


@functools.cache
def _driver(settings: str, can_grow: bool) -> Driver:
    """One for all the trials that this process runs, so that it hands a model to the workers once."""
    return Driver(Ray.model_validate_json(settings), "auto" if can_grow else "local")


@functools.lru_cache(maxsize=2)
def _opened(reference: Any) -> Study:
    import ray

    return ray.get(reference).opened()


def _reports(study: Study, settings: dict[str, Any], can_grow: bool, scratch: str) -> Iterator[dict[str, Any]]:
    study.surroundings.enter()
    changes, store = study.interpret(settings), Store.at(study.folder or scratch)
    experiment = study.experiment_for(changes)
    driver, labels = _driver(experiment.config.ray.model_dump_json(), can_grow), labels_of(experiment.config, changes)
    driver.forget_models(but=study.experiment.model)
    driver.prepare([opened := OpenRun(experiment, Store.at(scratch))])
    opened.raise_any_error()
    anchor(driver, experiment, Store.at(scratch) if study.changes_everything(changes) else store)

    job, stages = validation_job(experiment.job, experiment.config, labels), study.stages_for(experiment, changes)
    folder, rows = store.child(folder_of(changes, study.experiment.config, len(stages))), []
    for number, (eighths, split) in enumerate(stages.items()):
        driver.complete([work := Pass(job, experiment.model, split, folder.child(str(number)))], "Trial", is_quiet=True)
        if (error := work.error(leaves_out=True)) is not None:
            raise error
        rows.append(work.read())
        progress = {
            "eighths": eighths,
            "share_solved": sum(map(len, rows)) / len(labels) / sum(map(len, stages.values())),
        }
        yield metrics_of(pd.concat(rows, ignore_index=True), labels, experiment.config.tune) | progress


def _trial(settings: dict[str, Any], studies: list[Any], can_grow: bool, failed: dict[str, Any] | None) -> None:
    """With `failed` metrics, it reports an error with those and does not raise, which would cost Tune its process."""
    from ray import tune

    if failed is not None:  # the driver speaks for it, from its reports
        sys.stderr = io.StringIO()
    settings = dict(settings.get(CHECK, settings))
    study = _opened(studies[settings.pop(STUDY, 0)])
    with tempfile.TemporaryDirectory(prefix="gdro-trial-") as scratch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        try:
            for report in _reports(study, settings, can_grow, scratch):
                notices = [str(warning.message) for warning in caught if warning.category is Notice]
                tune.report(report | {"notices": masked("\n".join(notices))})
        except Exception as error:
            if failed is None:
                raise
            tune.report(failed | {"failure": masked(str(error)), "failure_type": type(error).__name__})


def as_trainable(driver: Driver, studies: list[Study], failed: dict[str, Any] | None = None) -> Callable[..., None]:
    """A study with a folder keeps its trials on this machine."""
    references, can_grow = [driver.put(study) for study in studies], driver.session.is_joined
    import ray
    from ray import tune

    # A trial takes no CPU, or it could starve its own solves.
    here = {f"node:{ray.util.get_node_ip_address()}": 0.001} if studies[0].folder else {"memory": 1e6}
    function = tune.with_parameters(_trial, studies=references, can_grow=can_grow, failed=failed)
    return tune.with_resources(function, tune.PlacementGroupFactory([here]))


def own_trainable(config: Config) -> Callable[..., None]:
    experiment = load_for_trials(config)
    (session := Session(None, config.ray.num_cpus)).connect()
    atexit.register(session.close)
    with Driver(config.ray, None) as driver, tempfile.TemporaryDirectory(prefix="gdro-trial-") as scratch:
        driver.prepare([opened := OpenRun(experiment, Store.at(scratch))])
        opened.raise_any_error()
        return as_trainable(driver, [Study(experiment)])
