"""From shards to results.parquet, scenarios.parquet and summary.csv."""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.experiments.metrics import metrics_of, summarize
from gdro_dist.experiments.rows import SCENARIO_COLUMNS
from gdro_dist.files import csv_bytes
from gdro_dist.problems.base import Metric
from gdro_dist.runs.shards import Shards
from gdro_dist.runs.store import Store

_SUMMARY_INPUTS = ["slice", "method", "cost", "cost_draws", "radius", "status"]


@contextlib.contextmanager
def table_file(store: Store, name: str) -> Iterator[Callable[[pa.Table], None]]:
    """A function that appends tables of one schema to a Parquet file. With no rows there is no file."""
    with contextlib.ExitStack() as opened:
        writer = None

        def append(table: pa.Table) -> None:
            nonlocal writer
            if not len(table):
                return
            if writer is None:
                writer = opened.enter_context(pq.ParquetWriter(opened.enter_context(store.writing(name)), table.schema))
            writer.write_table(table)

        yield append


def read_columns(shards: Shards, columns: list[str]) -> pd.DataFrame:
    return pa.concat_tables(shards.tables(columns)).to_pandas()


def assemble(shards: Shards, store: Store, declared: Mapping[str, Metric]) -> pd.DataFrame | None:
    """Write the run's tables, and return its summary; None if no context was solved."""
    if not len(shards):
        return None
    kept = []
    with table_file(store, "results.parquet") as results, table_file(store, "scenarios.parquet") as clouds:
        for table in shards.tables():
            metrics = metrics_of(table.column_names, declared)
            results(table.drop_columns(SCENARIO_COLUMNS))
            cloud = table.select(["context_id", "method", "decision", *SCENARIO_COLUMNS])
            clouds(cloud.filter(cloud["scenarios"].is_valid()))
            kept.append(table.select([name for name in [*_SUMMARY_INPUTS, *metrics] if name in table.column_names]))
    summary = summarize(pa.concat_tables(kept).to_pandas(), metrics)
    store.write("summary.csv", csv_bytes(summary))
    return summary
