"""What the benchmarks share."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd

from gdro_dist.config.loading import load_config
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.runs import checkpoints
from gdro_dist.runs.store import Store

Result = TypeVar("Result")
_MEASURED = """
import atexit, sys
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
from gdro_dist.cli import main
main(sys.argv[1:])
"""


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def show(rows: list[dict[str, Any]]) -> None:
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format), flush=True)


def trained(name: str, *overrides: str) -> Experiment:
    """A bundled experiment, with its generator from the cache or trained in this process."""
    experiment = Experiment.load(load_config(name, overrides))
    if experiment.recipe is None:
        return experiment
    with tempfile.TemporaryDirectory() as scratch:
        store = Store.at(scratch)
        content, source = checkpoints.find(experiment, store) or (experiment.recipe.fit(), name)
        checkpoints.keep(experiment.recipe, store, content, is_new=True)
    experiment.model = experiment.recipe.restore(content, source)
    return experiment


def command(*arguments: str) -> tuple[float, float]:
    """Seconds, and the driver's peak megabytes on Linux, of one `gdro` command."""
    done, seconds = timed(
        lambda: subprocess.run([sys.executable, "-c", _MEASURED, *arguments], capture_output=True, text=True)
    )
    if done.returncode:
        sys.exit(done.stderr)
    return seconds, int(done.stdout.split()[-1]) / 1024
