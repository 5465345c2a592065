"""`gdro sweep`: many runs that share one cluster and their generators."""

import collections
from typing import Any

import pandas as pd

from gdro_dist.config.grid import Cell, expand, swept_columns
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Dataset, fingerprint
from gdro_dist.core.errors import RunError
from gdro_dist.core.files import csv_bytes
from gdro_dist.core.masking import masked
from gdro_dist.engine.driver import Driver
from gdro_dist.engine.run import Finished, run_directory, scoring_pass
from gdro_dist.engine.tune import calibrate, load_for_tuning, variant_pass, with_shared_settings, write_policy
from gdro_dist.engine.verifying import verify
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.report.page import write_report
from gdro_dist.report.sweep_summary import combine_cells, recommend_across_seeds, record_in_manifest
from gdro_dist.runs.manifest import cell_folders, claim
from gdro_dist.runs.passes import Pass
from gdro_dist.runs.trust import write_config
from gdro_dist.runs.tunings import Tuning

_ILLUSTRATED_CELLS = 24  # figures take a second or two a cell; `gdro report` on a cell's folder adds them


def _load(cells: list[Cell], command: str) -> tuple[dict[int, Experiment], dict[int, Exception]]:
    """Each cell's experiment, or its error. Cells with the same data or model share one copy."""
    experiments, errors = {}, {}
    datasets: dict[str, Dataset] = {}
    models: dict[str, Any] = {}
    for cell in cells:
        plain = cell.config.plain()
        key = fingerprint([plain["data"], plain["seed"], plain["generator"].get("checkpoint"), plain["risk"]])
        try:
            load: Any = load_for_tuning if command == "tune" else Experiment.load
            model = fingerprint([plain["generator"], plain["seed"]])
            built = experiments[cell.number] = load(cell.config, dataset=datasets.get(key), model=models.get(model))
            datasets[key], models[model] = built.dataset, built.model
        except Exception as error:
            errors[cell.number] = error
    if not experiments:
        raise errors[0]
    return experiments, errors


def describe(config: Config) -> tuple[pd.DataFrame, str]:
    """The cells with their amounts of work, and the total in words. Nothing is trained, solved or written."""
    cells = expand(config)
    experiments, errors = _load(cells, config.sweep.command or "run")
    table, loaded = swept_columns(cells), [experiments.get(cell.number) for cell in cells]
    table["contexts"] = [len(study.dataset.test) if study else 0 for study in loaded]
    table["chunks"] = [len(study.dataset.test.plan(study.config.ray.chunk_size)) if study else 0 for study in loaded]
    table["solves"] = table["contexts"] * [len(study.config.methods) if study else 0 for study in loaded]
    if errors:
        table["error"] = [masked(str(errors.get(cell.number, ""))) for cell in cells]
    generators = {study.recipe.key() for study in experiments.values() if study.recipe}
    work = f"{table['solves'].sum():,} solves in {table['chunks'].sum():,} chunks"
    return table, f"{len(cells)} cells, {len(generators)} generator(s) to train or reuse, {work}."


def _score(driver: Driver, runs: dict[int, Tuning]) -> dict[int, pd.DataFrame]:
    """Solve all cells, and write each one's results and report as it ends. Returns their summaries."""
    passes, summaries = dict[Pass, int](), {}
    for number, run in runs.items():
        if run.error is None:
            with run.keeping_errors():  # a recommended variant's pass comes first, as the cell's report reads it
                cell = driver, run.experiment, run.store
                passes |= dict.fromkeys(filter(None, [variant_pass(*cell), scoring_pass(*cell)]), number)
    left, changed = collections.Counter(passes.values()), set[int]()

    def finish(work: Pass) -> None:
        run = runs[number := passes[work]]
        is_variant = work.methods != list(run.experiment.config.methods)
        folder = run.store.child("recommended") if is_variant else run.store
        before, summary = folder.read("summary.csv"), work.assemble(folder)
        run.error = work.error() or run.error
        if summary is not None and not is_variant:
            summaries[number] = summary
            work.record_times(run.store)
        if folder.read("summary.csv") != before or run.store.open("report.html") is None:
            changed.add(number)
        left[number] -= 1
        if not left[number] and number in summaries.keys() & changed:
            write_report(run.store, work.job.problem, with_figures=len(runs) <= _ILLUSTRATED_CELLS)

    driver.complete(list(passes), f"Test contexts of {len(left)} cell(s)", finish)
    return dict(sorted(summaries.items()))


def sweep(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    cells, command = expand(config), config.sweep.command or "run"
    experiments, errors = _load(cells, command)
    first = next(iter(experiments.values()))
    identity = {"config": config.plain() | {"ray": first.identity()["config"]["ray"]}}
    directory = run_directory("sweep", config, identity, out, first.notes())
    with directory as store, Driver(config.ray, address, store) as driver:
        driver.note(cells=len(cells))
        driver.will_tune = command == "tune"
        identities = {number: experiment.identity() for number, experiment in experiments.items()}
        folders = cell_folders(store.child("cells"), command, identities)
        runs = {number: Tuning(experiments[number], store.child(f"cells/{name}")) for number, name in folders.items()}
        for number, run in runs.items():
            claim(run.store, command, identities.pop(number), run.experiment.notes())
            write_config(run.store, "config.yaml", run.experiment.config)
        tuned = list(runs.values()) if command == "tune" else []
        for run in tuned:
            with run.keeping_errors():
                with_shared_settings(driver, run)
        driver.prepare(runs.values())
        verify(driver, runs.values())
        calibrate(driver, tuned, store)
        summaries = _score(driver, runs)
        for run in [run for run in tuned if run.error is None]:
            with run.keeping_errors():
                write_policy(driver, run.experiment, run.store)
            run.error = run.error or run.omission()
        driver.record_devices(store)
        driver.begin("Summary")
        record_in_manifest(store, runs.values())
        errors |= {number: run.error for number, run in runs.items() if run.error}
        swept = swept_columns(cells)
        swept_folders = [folders.get(cell.number, "") for cell in cells]
        causes = [masked(str(errors.get(cell.number, ""))) for cell in cells]
        store.write("cells.csv", csv_bytes(swept.assign(folder=swept_folders, error=causes)))
        if tuned:
            recommend_across_seeds(store, runs, swept, config)
        headlines = {name: metric for name, metric in first.job.problem.metrics.items() if metric.headline}
        summary = combine_cells(store, runs, swept, summaries, headlines) if summaries else None
    lines = [f"{len(errors)} cell(s) failed; the rest are finished. See cells.csv."]
    lines += [f"Cell {number}: {error}" for number, error in sorted(errors.items())[:5]]
    return Finished(store, summary, RunError("\n".join(lines)) if errors else None)
