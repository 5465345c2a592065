"""One shard: the rows of a few chunks as a Parquet file, which says what it holds and is named after its content.

A shard is FIRST-DIGEST.parquet. Its metadata lists the methods, and for each chunk its number, whether all its contexts
were solved, and its count of rows. In format 2 it had a row group per chunk and listed no counts. In format 1 a shard
was one chunk: K.parquet or K.incomplete.parquet.
"""

import hashlib
import json
import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

Entry = tuple[int, bool]  # a chunk's number, and whether it is complete
NAME = re.compile(r"(\d{7,})(?:-([0-9a-f]{16})|(\.incomplete))?\.parquet")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@dataclass(frozen=True)
class Shard:
    name: str
    methods: tuple[str, ...]
    chunks: list[tuple[int, bool, int]]
    schema: pa.Schema


def encode(parts: list[tuple[Entry, pa.Table]]) -> tuple[Shard, bytes]:
    """This runs on the workers, so that the driver has only bytes to pass on."""
    table = pa.concat_tables([rows for _, rows in parts], promote_options="permissive").combine_chunks()
    methods, chunks = tuple(table["method"].unique().to_pylist()), [(*entry, len(rows)) for entry, rows in parts]
    sink = pa.BufferOutputStream()
    labels = ["method", "slice", "status"]
    with pq.ParquetWriter(sink, table.schema, write_statistics=False, use_dictionary=labels) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"chunks": json.dumps(chunks), "methods": json.dumps(methods)})
    content = sink.getvalue().to_pybytes()
    return Shard(f"{min(chunks)[0]:07}-{_digest(content)}.parquet", methods, chunks, table.schema), content


def describe(name: str, content: bytes) -> Shard | None:
    """None if the file is damaged."""
    parts = NAME.fullmatch(name)
    assert parts is not None
    if parts[2] not in (None, _digest(content)):
        return None
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        notes, schema = file.metadata.metadata or {}, file.schema_arrow.remove_metadata()
        if b"methods" in notes:
            chunks = [(index, whole, rows) for index, whole, rows in json.loads(notes[b"chunks"])]
            return Shard(name, tuple(json.loads(notes[b"methods"])), chunks, schema)
        # Format 1 has no digest, so only reading all of it shows damage.
        table = file.read(None if parts[2] is None else ["method"], use_threads=False)
        methods = tuple(table["method"].unique().to_pylist())
        if parts[2] is None:
            return Shard(name, methods, [(int(parts[1]), not parts[3], len(table))], schema)
        entries = enumerate(json.loads(notes[b"chunks"]))
        chunks = [(index, whole, file.metadata.row_group(group).num_rows) for group, (index, whole) in entries]
        return Shard(name, methods, chunks, schema)
    except (pa.ArrowException, OSError):
        return None
