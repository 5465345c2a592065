"""`gdro sweep`: many runs that share one cluster and their generators."""

import collections
from collections.abc import Collection
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.calibration import recommendation
from gdro_dist.config.grid import Cell, expand, swept_columns
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Dataset, fingerprint
from gdro_dist.core.errors import RunError
from gdro_dist.core.files import csv_bytes
from gdro_dist.core.masking import masked
from gdro_dist.core.progress import say
from gdro_dist.engine.driver import Driver
from gdro_dist.engine.run import Finished, run_directory, scoring_pass
from gdro_dist.engine.tune import calibrate, load_for_tuning, variant_pass, with_shared_settings, write_policy
from gdro_dist.engine.verifying import verify
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.metrics import REGRET, Design, across_seeds, with_intervals
from gdro_dist.problems.base import Metric
from gdro_dist.report import reading
from gdro_dist.report.page import write_report
from gdro_dist.runs.manifest import cell_folders, claim
from gdro_dist.runs.passes import Pass
from gdro_dist.runs.results import table_file
from gdro_dist.runs.store import Store
from gdro_dist.runs.trust import write_config
from gdro_dist.runs.tunings import Tuning

_ILLUSTRATED_CELLS = 24  # figures take a second or two a cell; `gdro report` on a cell's folder adds them
_SAID = 8  # recommendations on the console
_GROUP_ROWS = 5000  # of a Parquet row group: thousands of tiny ones would be slow to read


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


def _record(store: Store, runs: Collection[Tuning]) -> None:
    """Add to the sweep's manifest what holds for its cells together."""
    manifests = [run.store.manifest() or {} for run in runs]
    said = [warning for manifest in [store.manifest() or {}, *manifests] for warning in manifest.get("warnings", [])]
    inputs = ((run.experiment.config.seed, run.experiment.dataset.inputs) for run in runs)
    seen = {(seed, data.get("test") or fingerprint(data)) for seed, data in inputs if data}
    times = pd.DataFrame([manifest.get("milliseconds", {}) for manifest in manifests]).mean()
    facts = {"seeds_share_data": len({data for _, data in seen}) < len(seen), "milliseconds": times.to_dict()}
    store.update_manifest(facts | ({"warnings": list(dict.fromkeys(said))} if said else {}))


def _recommend(store: Store, runs: dict[int, Tuning], swept: pd.DataFrame, config: Config) -> None:
    """One method for each set of cells that differ in their seed alone."""
    groups = collections.defaultdict[str, list[pd.DataFrame]](list)
    for cell in swept.drop(columns="seed").to_dict("records"):
        run = runs.get(cell.pop("cell"))
        if saved := run and run.store.read_json("recommendation.json"):
            groups[", ".join(f"{key}={value}" for key, value in cell.items())].append(pd.DataFrame(saved["validation"]))
    choices = {name: recommendation.across_seeds(tables, config.tune) for name, tables in groups.items()}
    listed = [
        {"cells": name, "seeds": len(groups[name]), "label": choice.label, "why": choice.why}
        | {"validation": choice.table.to_dict("records")}
        for name, choice in choices.items()
    ]
    if listed:
        store.write_json("recommendation.json", listed[0] if len(listed) == 1 else {"groups": listed})
    for entry in listed[:_SAID]:
        say(f"{entry['cells'] or 'All cells'}, over {entry['seeds']} seed(s). {entry['why']}")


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
        _record(store, runs.values())
        errors |= {number: run.error for number, run in runs.items() if run.error}
        swept = swept_columns(cells)
        swept_folders = [folders.get(cell.number, "") for cell in cells]
        causes = [masked(str(errors.get(cell.number, ""))) for cell in cells]
        store.write("cells.csv", csv_bytes(swept.assign(folder=swept_folders, error=causes)))
        if tuned:
            _recommend(store, runs, swept, config)
        headlines = {name: metric for name, metric in first.job.problem.metrics.items() if metric.headline}
        summary = _combine(store, runs, swept, summaries, headlines) if summaries else None
    lines = [f"{len(errors)} cell(s) failed; the rest are finished. See cells.csv."]
    lines += [f"Cell {number}: {error}" for number, error in sorted(errors.items())[:5]]
    return Finished(store, summary, RunError("\n".join(lines)) if errors else None)


def _combine(
    store: Store,
    runs: dict[int, Tuning],
    swept: pd.DataFrame,
    summaries: dict[int, pd.DataFrame],
    headlines: dict[str, Metric],
) -> pd.DataFrame:
    keys = pa.Table.from_pandas(swept, preserve_index=False).replace_schema_metadata()
    schemas = [pq.read_schema(runs[number].store.open("results.parquet")) for number in summaries]
    schema, group = pa.unify_schemas([keys.schema, *schemas]), []
    with table_file(store, "results.parquet") as append:
        for number in summaries:
            rows = runs[number].store.read_table("results.parquet")
            repeated = keys.take([number] * len(rows))
            columns = dict(zip(repeated.column_names + rows.column_names, repeated.columns + rows.columns))
            filled = [columns.get(field.name, pa.nulls(len(rows), field.type)) for field in schema]
            group.append(pa.table(filled, schema))
            if sum(map(len, group)) >= _GROUP_ROWS or number == next(reversed(summaries)):
                append(pa.concat_tables(group))
                group = []
    per_cell = swept.merge(pd.concat([summary.assign(cell=number) for number, summary in summaries.items()]), on="cell")
    design, varied = Design.of(store.manifest() or {}), list(swept.columns[2:])
    metrics = {
        name: metric for name, metric in ({"cost": Metric()} | REGRET | headlines).items() if name in schema.names
    }
    results = reading.results(store, ["seed", *varied, "block", "slice", "method", *metrics])
    summary = with_intervals(across_seeds(per_cell, varied, design.is_crossed), results, varied, metrics, design)
    store.write("summary.csv", csv_bytes(summary))
    return summary
