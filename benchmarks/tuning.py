"""A whole GDRO calibration of 50 trials beside one cold pass over the validation contexts."""

import tempfile
from argparse import Namespace

from benchmarks.common import show, timed, trained
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.engine.tune import calibrate
from gdro_dist.experiments.validation import validation_job
from gdro_dist.runs.store import Store


def main(arguments: Namespace) -> None:
    source = ["m5", f"data.path={arguments.m5}"] if arguments.m5 else ["synthetic", "data.validation_contexts=96"]
    experiment = trained(*source, "methods=[gdro]", "tune.trials=50")
    job = validation_job(experiment.anchored_job(), experiment.config, ["gdro"])
    with tempfile.TemporaryDirectory() as scratch, Driver(experiment.config.ray, None) as driver:
        store = Store.at(scratch)

        def cold_pass(name: str) -> None:
            driver.complete([Pass(job, experiment.model, experiment.dataset.validation, store.child(name))], name)

        cold_pass("warm-up")
        cold = timed(lambda: cold_pass("cold"))[1]
        whole = timed(lambda: calibrate(driver, experiment, store))[1]
    show([{"data": source[0], "cold pass, s": cold, "path, 50 trials and winner, s": whole, "passes": whole / cold}])
