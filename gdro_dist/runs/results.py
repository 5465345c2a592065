"""From shards to results.parquet, scenarios.parquet and summary.csv."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.core.files import csv_bytes
from gdro_dist.experiments.metrics import Summary, metrics_of
from gdro_dist.experiments.rows import SCENARIO_COLUMNS
from gdro_dist.problems.base import Metric
from gdro_dist.runs.ceilings import Ceilings
from gdro_dist.runs.shards import Shards
from gdro_dist.runs.store import Store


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


def _with_shared_risk(table: pa.Table) -> pa.Table:
    """A context's risk score on all its rows, also on those solved before a method that needed one was added."""
    risk = table["risk"].to_numpy()
    if np.isnan(risk).all() or not np.isnan(risk).any():
        return table
    shared = pd.Series(risk).groupby(table["context_id"].to_numpy()).transform("max").to_numpy()
    return table.set_column(table.column_names.index("risk"), "risk", pa.array(shared))


def assemble(
    shards: Shards,
    methods: Sequence[str],
    store: Store,
    declared: Mapping[str, Metric],
    contexts: int,
    ceilings: Ceilings,
) -> pd.DataFrame | None:
    """Write the run's tables for these methods, and return its summary; None if no context was solved."""
    summary = None
    with table_file(store, "results.parquet") as results, table_file(store, "scenarios.parquet") as clouds:
        for table in shards.tables(methods):
            bulky = [name for name in SCENARIO_COLUMNS if name in table.column_names]  # format 3 has no `solution`
            results(ceilings.added_to(_with_shared_risk(table.drop_columns(bulky))))
            cloud = table.select(["context_id", "method", "decision", *bulky])
            clouds(cloud.filter(cloud["scenarios"].is_valid()))
            summary = summary or Summary(metrics_of(table.column_names, declared), contexts * len(methods))
            summary.add(table)
    if summary is None:
        return None
    pa.default_memory_pool().release_unused()
    store.write("summary.csv", csv_bytes(frame := summary.frame()))
    return frame
