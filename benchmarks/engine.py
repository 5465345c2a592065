"""Two workers beside one, with 30 ms added to every request to the store; and growth to 20,000 contexts."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any
from unittest import mock

from pyarrow import fs

from benchmarks.common import command, show, timed, trained
from gdro_dist.config.schema import Ray
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.runs.store import Store

LATENCY = 0.03


class DistantDisk:
    """A local disk that answers as late as an object store. A file takes two requests."""

    def __getattr__(self, name: str) -> Any:
        def request(path: Any, **options: Any) -> Any:
            time.sleep(LATENCY * (2 if name.startswith("open") else 1))
            if name == "open_output_stream":
                Path(path).parent.mkdir(parents=True, exist_ok=True)
            return getattr(fs.LocalFileSystem(), name)(path, **options)

        return request


def warm_pass(experiment: Experiment, workers: int, folder: str) -> dict:
    """One pass, after another has started the workers. The loop's time is all but its waits for a worker."""
    dataset, job, scratch = experiment.dataset, experiment.job, Store(folder, DistantDisk(), folder)
    with Driver(Ray(num_cpus=workers), None) as driver:
        driver.complete([Pass(job, experiment.model, dataset.validation, scratch.child("warm"))], "Warm-up")
        import ray

        waits, wait = [], ray.wait

        def timed_wait(*arguments: Any, **options: Any) -> Any:
            started, found = time.perf_counter(), wait(*arguments, **options)
            waits.append((started, time.perf_counter()))
            return found

        work = Pass(job, experiment.model, dataset.test, scratch.child("timed"))
        with mock.patch.object(ray, "wait", timed_wait):
            seconds = timed(lambda: driver.complete([work], "Timed"))[1]
    loop = sum(later[0] - earlier[1] for earlier, later in zip(waits, waits[1:]))
    return {
        "workers": workers,
        "seconds": seconds,
        "overhead": seconds * workers / work.seconds - 1,
        "task ms per chunk": 1e3 * work.seconds / len(work.plan),
        "loop ms per chunk": 1e3 * loop / len(work.plan),
        "files": len(work.shards.store.names()),
    }


def main(arguments: Namespace) -> None:
    settings = ["data.truth_draws=32", "data.validation_contexts=96"]
    experiment = trained("synthetic", *settings, "methods={gdro: {radius: 5.0}}", "data.test_contexts=1024")
    with tempfile.TemporaryDirectory() as scratch:
        rows = [warm_pass(experiment, workers, f"{scratch}/{workers}") for workers in (1, 2)]
        show([row | {"speed-up": rows[0]["seconds"] / row["seconds"]} for row in rows])
        rows = []
        for count in (200, 20_000):
            cheap = [*settings, "methods={w2: {radius: 2.5}}", f"data.test_contexts={count}"]
            seconds, megabytes = command("run", "synthetic", *cheap, "--out", f"{scratch}/run{count}")
            rows.append({"contexts": count, "seconds": seconds, "driver MB": megabytes})
        show(rows)
