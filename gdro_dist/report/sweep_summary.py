"""What a sweep's directory says of its cells together: their rows, their summary and one recommendation."""

import collections
from collections.abc import Collection

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.calibration import recommendation
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import fingerprint
from gdro_dist.core.files import csv_bytes
from gdro_dist.core.progress import say
from gdro_dist.experiments.metrics import REGRET, Design, across_seeds, with_intervals
from gdro_dist.problems.base import Metric
from gdro_dist.report import reading
from gdro_dist.runs.results import table_file
from gdro_dist.runs.store import Store
from gdro_dist.runs.tunings import Tuning

_SAID = 8  # recommendations on the console
_GROUP_ROWS = 5000  # of a Parquet row group: thousands of tiny ones would be slow to read


def record_in_manifest(store: Store, runs: Collection[Tuning]) -> None:
    """Add to the sweep's manifest what holds for its cells together."""
    manifests = [run.store.manifest() or {} for run in runs]
    said = [warning for manifest in [store.manifest() or {}, *manifests] for warning in manifest.get("warnings", [])]
    inputs = ((run.experiment.config.seed, run.experiment.dataset.inputs) for run in runs)
    seen = {(seed, data.get("test") or fingerprint(data)) for seed, data in inputs if data}
    times = pd.DataFrame([manifest.get("milliseconds", {}) for manifest in manifests]).mean()
    facts = {"seeds_share_data": len({data for _, data in seen}) < len(seen), "milliseconds": times.to_dict()}
    store.update_manifest(facts | ({"warnings": list(dict.fromkeys(said))} if said else {}))


def recommend_across_seeds(store: Store, runs: dict[int, Tuning], swept: pd.DataFrame, config: Config) -> None:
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


def combine_cells(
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
