"""Calibrating with real solves on two workers beside one."""

import tempfile
from argparse import Namespace

from benchmarks.common import show, timed, trained
from gdro_dist.config.schema import Ray
from gdro_dist.engine.driver import Driver
from gdro_dist.engine.tune import calibrate
from gdro_dist.runs.passes import Pass
from gdro_dist.runs.store import Store
from gdro_dist.runs.tunings import Tuning


def real_solves(workers: int, scratch: Store) -> dict:
    settings = ["methods=[gdro,kl]", "data.validation_contexts=96", "tune.solves=real", "tune.trials=32"]
    experiment = trained("synthetic", *settings, "tune.path_points=3", "data.test_contexts=64")
    with Driver(Ray(num_cpus=workers), None) as driver:
        driver.complete(
            [Pass(experiment.job, experiment.model, experiment.dataset.test, scratch.child("w"))], "Warm-up"
        )
        calibration = Tuning(experiment, scratch)
        seconds = timed(lambda: calibrate(driver, [calibration], scratch))[1]
    return {"workers": workers, "seconds": seconds, "rules": str(calibration.checks())}


def main(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        rows = [real_solves(workers, Store.at(f"{scratch}/{workers}")) for workers in (1, 2)]
        same = rows[0].pop("rules") == rows[1].pop("rules")
        show([row | {"speed-up": rows[0]["seconds"] / row["seconds"], "same rules": same} for row in rows])
