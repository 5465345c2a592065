"""`gdro sweep`: many runs that share one cluster and their generators."""

import collections
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.config.grid import Cell, expand, swept_columns
from gdro_dist.config.loading import to_yaml
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Dataset, fingerprint
from gdro_dist.core.errors import RunError
from gdro_dist.core.files import csv_bytes
from gdro_dist.engine.calibrating import Tuning
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.engine.run import Finished, run_directory, scoring_pass
from gdro_dist.engine.tune import calibrate, load_for_tuning, variant_pass
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.metrics import across_seeds
from gdro_dist.report.page import write_report
from gdro_dist.runs.cells import cell_folders
from gdro_dist.runs.manifest import claim
from gdro_dist.runs.results import table_file
from gdro_dist.runs.store import Store

_ILLUSTRATED_CELLS = 24  # figures take a second or two a cell; `gdro report` on a cell's folder adds them
_GROUP_ROWS = 5000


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
            found = experiments[cell.number] = load(cell.config, dataset=datasets.get(key), model=models.get(model))
            datasets[key], models[model] = found.dataset, found.model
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


def _scoring(
    driver: Driver, experiments: dict[int, Experiment], stores: dict[int, Store], errors: dict[int, Exception]
) -> dict[Pass, int]:
    """Each cell's passes over its test contexts. A recommended variant's comes first, as the cell's report reads it."""
    passes: dict[Pass, int] = {}
    for number in sorted(experiments.keys() - errors.keys()):
        try:
            cell = driver, experiments[number], stores[number]
            own = variant_pass(*cell), scoring_pass(*cell)
            passes |= dict.fromkeys(filter(None, own), number)
        except Exception as error:
            errors[number] = error
    return passes


def _score(
    driver: Driver, experiments: dict[int, Experiment], stores: dict[int, Store], errors: dict[int, Exception]
) -> dict[int, pd.DataFrame]:
    """Solve all cells, and write each one's results and report as it ends. Returns their summaries."""
    passes, summaries = _scoring(driver, experiments, stores, errors), {}
    left, changed = collections.Counter(passes.values()), set[int]()

    def finish(work: Pass) -> None:
        number, store = passes[work], stores[passes[work]]
        is_variant = work.methods != list(experiments[number].config.methods)
        folder = store.child("recommended") if is_variant else store
        before, summary = folder.read("summary.csv"), work.assemble(folder)
        if error := work.error():
            errors[number] = error
        if summary is not None and not is_variant:
            summaries[number] = summary
            work.record_times(store)
        if folder.read("summary.csv") != before or store.open("report.html") is None:
            changed.add(number)
        left[number] -= 1
        if not left[number] and number in summaries.keys() & changed:
            write_report(store, work.job.problem, with_figures=len(stores) <= _ILLUSTRATED_CELLS)

    driver.complete(list(passes), f"Test contexts of {len(left)} cell(s)", finish)
    return dict(sorted(summaries.items()))


def sweep(config: Config, out: str | None = None, address: str | None = None) -> Finished:
    cells, command = expand(config), config.sweep.command or "run"
    experiments, errors = _load(cells, command)
    first = next(iter(experiments.values()))
    identity = {"config": config.plain() | {"ray": {"chunk_size": config.ray.chunk_size}}}
    with (
        run_directory("sweep", config, identity, out, first.notes()) as store,
        Driver(config.ray, address, store) as driver,
    ):
        driver.note(cells=len(cells))
        identities = {number: experiment.identity() for number, experiment in experiments.items()}
        folders = cell_folders(store.child("cells"), command, identities)
        stores = {number: store.child(f"cells/{folder}") for number, folder in folders.items()}
        for number, experiment in experiments.items():
            claim(stores[number], command, identities.pop(number), experiment.notes())
            stores[number].write("config.yaml", to_yaml(experiment.config))
        numbers = list(experiments)
        failed = driver.prepare([(experiments[number], stores[number]) for number in numbers])
        errors |= {numbers[position]: error for position, error in failed.items()}
        if command == "tune":
            calibrations = {n: Tuning(experiments[n], stores[n]) for n in numbers if n not in errors}
            calibrate(driver, list(calibrations.values()))
            errors |= {number: each.error for number, each in calibrations.items() if each.error}
            experiments |= {
                n: each.experiment.with_config(each.config) for n, each in calibrations.items() if each.config
            }
        summaries = _score(driver, experiments, stores, errors)
        driver.record_devices(store)
        driver.begin("Summary")
        said = [each for own in stores.values() for each in (own.manifest() or {}).get("warnings", [])]
        if said := list(dict.fromkeys((store.manifest() or {}).get("warnings", []) + said)):
            store.update_manifest({"warnings": said})
        swept = swept_columns(cells)
        places = {
            "folder": [folders.get(n, "") for n in swept["cell"]],
            "error": [str(errors.get(n, "")) for n in swept["cell"]],
        }
        store.write("cells.csv", csv_bytes(swept.assign(**places)))
        seen = {
            (own.config.seed, own.dataset.inputs.get("test") or fingerprint(own.dataset.inputs))
            for own in experiments.values()
            if own.dataset.inputs
        }
        times = pd.DataFrame([(own.manifest() or {}).get("milliseconds", {}) for own in stores.values()]).mean()
        store.update_manifest(
            {"seeds_share_data": len({data for _, data in seen}) < len(seen), "milliseconds": times.to_dict()}
        )
        headlines = [name for name, metric in first.job.problem.metrics.items() if metric.headline]
        return Finished(store, _combine(store, stores, swept, summaries, headlines), _report(errors))


def _some(tables: Iterator[pa.Table]) -> list[pa.Table]:
    """Enough for one row group. Thousands of tiny ones would be slow to read."""
    group = []
    for table in tables:
        group.append(table)
        if sum(map(len, group)) >= _GROUP_ROWS:
            break
    return group


def _combine(
    store: Store,
    stores: dict[int, Store],
    swept: pd.DataFrame,
    summaries: dict[int, pd.DataFrame],
    headlines: list[str],
) -> pd.DataFrame | None:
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
        tables = tidy()
        while group := _some(tables):
            append(pa.concat_tables(group))
    per_cell = swept.merge(pd.concat([summary.assign(cell=number) for number, summary in summaries.items()]), on="cell")
    summary = across_seeds(per_cell, list(swept.columns[2:]), headlines, (store.manifest() or {})["seeds_share_data"])
    store.write("summary.csv", csv_bytes(summary))
    return summary


def _report(errors: dict[int, Exception]) -> Exception | None:
    lines = [f"Cell {number}: {error}" for number, error in sorted(errors.items())[:5]]
    return (
        RunError("\n".join([f"{len(errors)} cell(s) failed; the rest are finished. See cells.csv.", *lines]))
        if errors
        else None
    )
