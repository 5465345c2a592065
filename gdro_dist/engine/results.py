"""From shards to results.parquet, scenarios.parquet and summary.csv, a few shards in memory at a time."""

import itertools
from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.engine.driver import Pass
from gdro_dist.engine.store import Store
from gdro_dist.experiments.metrics import SUMMARY_INPUTS, summarize
from gdro_dist.experiments.rows import SCENARIO_COLUMNS
from gdro_dist.files import csv_bytes

_SHARDS_PER_GROUP = 64


def write_tables(store: Store, name: str, tables: Iterable[pa.Table]) -> None:
    """Tables of one schema as one Parquet file, or no file if there are none."""
    tables = iter(tables)
    first = next(tables, None)
    if first is not None:
        with store.writing(name) as file, pq.ParquetWriter(file, first.schema) as writer:
            for table in itertools.chain([first], tables):
                writer.write_table(table)


def read_pass(finished: Pass, columns: list[str]) -> pd.DataFrame:
    return pa.concat_tables(finished.shards.read_table(name, columns) for name in finished.shard_names()).to_pandas()


def assemble(finished: Pass, store: Store) -> pd.DataFrame | None:
    """Write the run's tables, and return its summary; None if no context was solved."""
    names = finished.shard_names()
    if not names:
        return None
    with_scenarios: list[str] = []

    def results() -> Iterator[pa.Table]:
        for first in range(0, len(names), _SHARDS_PER_GROUP):
            parts = []
            for name in names[first : first + _SHARDS_PER_GROUP]:
                shard = finished.shards.read_table(name)
                if shard["scenarios"].null_count < len(shard):
                    with_scenarios.append(name)
                parts.append(shard.drop_columns(SCENARIO_COLUMNS))
            yield pa.concat_tables(parts).combine_chunks()

    write_tables(store, "results.parquet", results())
    clouds = (
        finished.shards.read_table(n, ["context_id", "method", "decision", *SCENARIO_COLUMNS]) for n in with_scenarios
    )
    write_tables(store, "scenarios.parquet", (cloud.filter(cloud["scenarios"].is_valid()) for cloud in clouds))
    summary = summarize(store.read_table("results.parquet", SUMMARY_INPUTS).to_pandas())
    store.write("summary.csv", csv_bytes(summary))
    return summary
