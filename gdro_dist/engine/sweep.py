"""`gdro sweep`: many runs that share one cluster and their generators."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.config.grid import Cell, expand, swept_columns
from gdro_dist.config.loading import to_yaml
from gdro_dist.config.schema import Config
from gdro_dist.datasets import Dataset, fingerprint
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.engine.run import Finished, run_directory, scoring_pass
from gdro_dist.engine.tune import Calibration, calibrate, load_for_tuning
from gdro_dist.errors import RunError
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.metrics import across_seeds
from gdro_dist.files import csv_bytes
from gdro_dist.runs.results import table_file
from gdro_dist.runs.store import Store


def _load(cells: list[Cell], command: str) -> tuple[dict[int, Experiment], dict[int, Exception]]:
    """Each cell's experiment, or its error. Cells with the same data share one copy of it."""
    experiments, errors = {}, {}
    datasets: dict[str, Dataset] = {}
    for cell in cells:
        plain = cell.config.plain()
        key = fingerprint([plain["data"], plain["seed"], plain["generator"].get("checkpoint"), plain["risk"]])
        try:
            load: Any = load_for_tuning if command == "tune" else Experiment.load
            experiments[cell.number] = load(cell.config, dataset=datasets.get(key))
            datasets[key] = experiments[cell.number].dataset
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
    table["contexts"] = [len(each.dataset.test) if each else 0 for each in loaded]
    table["chunks"] = [len(each.dataset.test.plan(each.config.ray.chunk_size)) if each else 0 for each in loaded]
    table["solves"] = table["contexts"] * [len(each.config.methods) if each else 0 for each in loaded]
    if errors:
        table["error"] = [str(errors.get(cell.number, "")) for cell in cells]
    generators = {each.recipe.key() for each in experiments.values() if each.recipe}
    work = f"{table['solves'].sum():,} solves in {table['chunks'].sum():,} chunks"
    return table, f"{len(cells)} cells, {len(generators)} generator(s) to train or reuse, {work}."


def sweep(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    cells = expand(config)
    experiments, errors = _load(cells, config.sweep.command or "run")
    first = next(iter(experiments.values()))
    identity = {"config": config.plain() | {"ray": {"chunk_size": config.ray.chunk_size}}}
    with run_directory("sweep", config, identity, out, first.notes()) as store, Driver(config.ray, address) as driver:
        stores = {number: store.child(f"cells/{number:04}") for number in experiments}
        for number, experiment in experiments.items():
            stores[number].claim(config.sweep.command or "run", experiment.identity(), experiment.notes())
            stores[number].write("config.yaml", to_yaml(experiment.config))
        numbers = list(experiments)
        failed = driver.prepare([(experiments[number], stores[number]) for number in numbers])
        errors |= {numbers[position]: error for position, error in failed.items()}
        if config.sweep.command == "tune":
            calibrations = {n: Calibration(experiments[n], stores[n]) for n in numbers if n not in errors}
            calibrate(driver, list(calibrations.values()))
            errors |= {number: each.error for number, each in calibrations.items() if each.error}
            experiments |= {
                n: each.experiment.with_config(each.config) for n, each in calibrations.items() if each.config
            }
        passes: dict[int, Pass] = {}
        for number in experiments.keys() - errors.keys():
            try:
                passes[number] = scoring_pass(experiments[number], stores[number])
            except Exception as error:
                errors[number] = error
        passes = dict(sorted(passes.items()))
        driver.complete(list(passes.values()), f"{len(passes)} cells")
        errors |= {number: problem for number, work in passes.items() if (problem := work.error())}
        summaries = {n: summary for n, work in passes.items() if (summary := work.assemble(stores[n])) is not None}
        driver.record_devices(store)
        headlines = [name for name, metric in first.job.problem.metrics.items() if metric.headline]
        summary = _combine(store, stores, swept_columns(cells), summaries, errors, headlines)
        return Finished(store, summary, _report(errors))


def _combine(
    store: Store,
    stores: dict[int, Store],
    swept: pd.DataFrame,
    summaries: dict[int, pd.DataFrame],
    errors: dict[int, Exception],
    headlines: list[str],
) -> pd.DataFrame | None:
    store.write("cells.csv", csv_bytes(swept.assign(error=[str(errors.get(number, "")) for number in swept["cell"]])))
    if not summaries:
        return None
    keys = pa.Table.from_pandas(swept, preserve_index=False).replace_schema_metadata()
    schemas = [pq.read_schema(stores[number].open("results.parquet")) for number in summaries]
    schema = pa.unify_schemas([keys.schema, *schemas])

    def tidy() -> Iterator[pa.Table]:
        for number in summaries:
            rows = stores[number].read_table("results.parquet")
            own = keys.take([number] * len(rows))
            found = dict(zip(own.column_names + rows.column_names, own.columns + rows.columns))
            yield pa.table([found.get(field.name, pa.nulls(len(rows), field.type)) for field in schema], schema)

    with table_file(store, "results.parquet") as append:
        for rows in tidy():
            append(rows)
    per_cell = swept.merge(pd.concat([summary.assign(cell=number) for number, summary in summaries.items()]), on="cell")
    summary = across_seeds(per_cell, list(swept.columns[2:]), headlines)
    store.write("summary.csv", csv_bytes(summary))
    return summary


def _report(errors: dict[int, Exception]) -> Exception | None:
    lines = [f"Cell {number}: {error}" for number, error in sorted(errors.items())[:5]]
    return (
        RunError("\n".join([f"{len(errors)} cell(s) failed; the rest are finished. See cells.csv.", *lines]))
        if errors
        else None
    )
