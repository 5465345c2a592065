"""Before a directory's rows are reused: whether the user's model and problem still do what they did.

Our own kinds need no probes, since their settings and the digests of their files decide what they do.
"""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from gdro_dist.calibration.fingerprint import Probe, Probes, changed_part, spread_over
from gdro_dist.core.datasets import Split
from gdro_dist.core.errors import InputError
from gdro_dist.engine.driver import Driver
from gdro_dist.experiments.probing import ProbingAgain
from gdro_dist.runs.fingerprint_file import FingerprintFile
from gdro_dist.runs.passes import OpenRun

_NOUNS = {"model": "generator", "problem": "problem", "truth": "true law"}


@dataclass
class _Measured:
    probes: dict[str, Probe] = field(default_factory=dict)
    devices: set[str] = field(default_factory=set)
    error: Exception | None = None


def _probed_parts(run: OpenRun) -> Iterator[Split]:
    data = run.experiment.dataset
    for split in filter(len, (data.train.part(slice(1)), data.validation, data.test)):
        yield split.part(spread_over(len(split)))


def _sources(driver: Driver, run: OpenRun, saved: Probes) -> Iterator[Any]:
    job = ProbingAgain(run.experiment.job, saved)
    for part in _probed_parts(run):
        if rows := [row for row, context in enumerate(part.ids) if str(context) in saved]:
            split = part.part(rows)
            plan = replace(split, run_length=None).plan(run.experiment.config.ray.chunk_size)
            yield driver.source(run, job, run.experiment.model, split, plan, range(len(plan)))


def _measure(driver: Driver, files: dict[OpenRun, FingerprintFile]) -> dict[OpenRun, _Measured]:
    measured = {run: _Measured() for run in files}
    sources = (source for run, file in files.items() for source in _sources(driver, run, file.probes))
    with contextlib.closing(driver.pool.stream(sources, len(files))) as results:
        for request, result in results:
            found = measured[request.source.tag]
            found.devices |= result.sampling_devices
            for _, probes in result.value or ():
                found.probes |= probes
            for failure in result.failures:
                found.error = failure.as_error()
    return measured


def _check(driver: Driver, run: OpenRun, file: FingerprintFile, first: _Measured) -> None:
    unused = [first]

    def measure() -> Probes:
        found = unused.pop() if unused else _measure(driver, {run: file})[run]
        if found.error is not None:
            raise found.error
        return {key: found.probes.get(key, {}) for key in file.probes}

    if part := changed_part(file.probes, measure, can_repeat=len(file.devices | first.devices) <= 1):
        raise InputError(
            f"{run.store.location} holds a run whose {_NOUNS[part]} did otherwise than this one does, and results are "
            "never mixed. Something that its code reads has changed. Choose a new --out, or restore that."
        )


def verify(driver: Driver, runs: Iterable[OpenRun]) -> None:
    """Give each run its error if it has changed. From here on, its solves add the probes that it lacks."""
    files = {}
    for run in runs:
        if run.error is None and any(kind.import_paths() for kind in run.experiment.config.sections().values()):
            with run.keeping_errors():
                probed = frozenset(context for part in _probed_parts(run) for context in part.ids)
                files[run] = driver.fingerprints[run.store.root] = FingerprintFile(run.store, probed)
                run.experiment.job = replace(run.experiment.job, directory=run.store.root)
    if begun := {run: file for run, file in files.items() if file.probes}:
        driver.begin("Checking the model and the problem")
        for run, first in _measure(driver, begun).items():
            with run.keeping_errors():
                _check(driver, run, begun[run], first)
