"""Two workers beside one, the engine's overhead, and growth from 2,000 to 20,000 contexts."""

import tempfile
import time
from argparse import Namespace

from benchmarks.common import command, show, timed, trained
from gdro_dist.config.schema import Ray
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.runs.store import Store


def warm_pass(experiment: Experiment, workers: int, scratch: Store) -> dict:
    """One pass, after another has started the workers."""
    dataset, job = experiment.dataset, experiment.job
    with Driver(Ray(num_cpus=workers), None) as driver:
        driver.complete([Pass(job, experiment.model, dataset.validation, scratch.child("warm"))], "Warm-up")
        work, driver_cpu = (Pass(job, experiment.model, dataset.test, scratch.child("timed")), time.process_time())
        seconds = timed(lambda: driver.complete([work], "Timed"))[1]
        driver_cpu = time.process_time() - driver_cpu
    return {
        "workers": workers,
        "seconds": seconds,
        "overhead": seconds * workers / work.seconds - 1,
        "task ms per chunk": 1e3 * work.seconds / len(work.plan),
        "driver ms per chunk": 1e3 * driver_cpu / len(work.plan),
    }


def main(arguments: Namespace) -> None:
    settings = ["methods=[gdro]", "data.truth_draws=32"]
    experiment = trained("synthetic", *settings, "data.test_contexts=512", "data.validation_contexts=96")
    with tempfile.TemporaryDirectory() as scratch:
        rows = [warm_pass(experiment, workers, Store.at(f"{scratch}/{workers}")) for workers in (1, 2)]
        show([row | {"speed-up": rows[0]["seconds"] / row["seconds"]} for row in rows])
        rows = []
        for count in (200, 2_000, 20_000):
            cheap = [
                "data.validation_contexts=96",
                "methods=[w2]",
                "data.truth_draws=32",
                f"data.test_contexts={count}",
            ]
            seconds, megabytes = command("run", "synthetic", *cheap, "--out", f"{scratch}/run{count}")
            rows.append({"contexts": count, "seconds": seconds, "driver MB": megabytes})
        show(rows)
