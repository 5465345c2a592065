"""The finished chunks of one pass: written off the driver's loop, many to a file, and checked when read.

A shard is FIRST-DIGEST.parquet, with a row group for each chunk. Its metadata lists the chunks, and whether all
of each one's contexts were solved. Format 1's shards are one chunk each: K.parquet or K.incomplete.parquet.
"""

import collections
import hashlib
import json
import re
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from gdro_dist.errors import RunError, notice
from gdro_dist.runs.store import Store

Entry = tuple[int, bool]  # a chunk's number, and whether it is complete
_NAME = re.compile(r"(\d{7,})(?:-([0-9a-f]{16})|(\.incomplete))?\.parquet")
_SHARD_BYTES = 16 * 2**20
_LOCAL_SECONDS, _REMOTE_SECONDS = 1.0, 5.0  # of finished work, that a crash may lose
_TRANSFERS = 8
_CHUNKS_PER_GROUP = 256


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@dataclass(frozen=True)
class _Place:
    name: str
    row_group: int | None  # None is the whole file
    is_complete: bool


class Shards:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._places: dict[int, _Place] = {}
        self._schemas: list[pa.Schema] = []
        self._turn = threading.Lock()
        names = sorted(filter(_NAME.fullmatch, store.names()))
        with ThreadPoolExecutor(_TRANSFERS) as readers:
            damaged = [name for name, is_sound in zip(names, readers.map(self._adopt, names)) if not is_sound]
        if damaged:
            notice(f"{store.location}/{damaged[0]} is damaged ({len(damaged)} file(s) are), so its work is done again.")
        for name in damaged:
            store.delete(name)

    def _adopt(self, name: str) -> bool:
        content, parts = self.store.read(name) or b"", _NAME.fullmatch(name)
        assert parts is not None
        if parts[2] not in (None, _digest(content)):
            return False
        try:
            file = pq.ParquetFile(pa.BufferReader(content))
            if parts[2] is None:
                self._record(file.read(use_threads=False).schema, {int(parts[1]): _Place(name, None, not parts[3])})
            else:
                self._record_entries(name, file.schema_arrow, json.loads(file.metadata.metadata[b"chunks"]))
        except (pa.ArrowException, OSError):
            return False
        return True

    def _record_entries(self, name: str, schema: pa.Schema, entries: list[Entry]) -> None:
        self._record(schema, {index: _Place(name, group, whole) for group, (index, whole) in enumerate(entries)})

    def _record(self, schema: pa.Schema, places: dict[int, _Place]) -> None:
        with self._turn:
            self._places |= {index: place for index, place in places.items() if not self.is_complete(index)}
            if not any(schema.equals(known) for known in self._schemas):
                self._schemas.append(schema.remove_metadata())

    def __len__(self) -> int:
        return len(self._places)

    def is_complete(self, index: int) -> bool:
        return index in self._places and self._places[index].is_complete

    def write(self, chunks: list[tuple[Entry, pa.Table]]) -> None:
        entries, sink, schema = [entry for entry, _ in chunks], pa.BufferOutputStream(), chunks[0][1].schema
        with pq.ParquetWriter(sink, schema, write_statistics=False, use_dictionary=False) as writer:
            for _, table in chunks:
                writer.write_table(table, row_group_size=len(table))
            writer.add_key_value_metadata({"chunks": json.dumps(entries)})
        content = sink.getvalue().to_pybytes()
        name = f"{min(entries)[0]:07}-{_digest(content)}.parquet"
        self.store.write(name, content)
        self._record_entries(name, schema, entries)

    def _fetch(self, name: str) -> pq.ParquetFile:
        content = self.store.read(name)
        if content is None:
            raise RunError(f"{self.store.location}/{name} has gone. Run the same command to make it again.")
        return pq.ParquetFile(pa.BufferReader(content))

    def _groups(self) -> Iterator[list[_Place]]:
        group: list[_Place] = []
        for index in sorted(self._places):
            group.append(self._places[index])
            if len(group) == _CHUNKS_PER_GROUP or len({place.name for place in group}) == 2 * _TRANSFERS:
                yield group
                group = []
        yield from filter(None, [group])

    def tables(self, columns: list[str] | None = None) -> Iterator[pa.Table]:
        """All rows in the chunks' order, in tables of one schema, with a few shards in memory at a time."""
        schema = pa.unify_schemas(sorted(self._schemas, key=len, reverse=True), promote_options="permissive")
        schema = pa.schema([each for each in schema if columns is None or each.name in columns])
        files: dict[str, pq.ParquetFile] = {}
        with ThreadPoolExecutor(_TRANSFERS) as readers:
            for group in self._groups():
                names = {place.name for place in group}
                new = sorted(names - files.keys())
                files = {name: files[name] for name in names & files.keys()} | dict(
                    zip(new, readers.map(self._fetch, new))
                )
                parts = [_read(files[place.name], place.row_group, schema.names) for place in group]
                joined = pa.concat_tables([schema.empty_table(), *parts], promote_options="permissive")
                yield joined.replace_schema_metadata().combine_chunks()


def _read(file: pq.ParquetFile, row_group: int | None, columns: list[str]) -> pa.Table:
    groups = range(file.num_row_groups) if row_group is None else [row_group]
    return file.read_row_groups(groups, columns, use_threads=False)


class Writer:
    """Gathers chunks, and writes them from other threads when they are large or old enough, and at the end."""

    def __init__(self, is_local: bool) -> None:
        self._patience = _LOCAL_SECONDS if is_local else _REMOTE_SECONDS
        self._senders = ThreadPoolExecutor(1 if is_local else _TRANSFERS)
        self._waiting = collections.defaultdict[Shards, list[tuple[Entry, pa.Table]]](list)
        self._bytes = collections.Counter[Shards]()
        self._sent = collections.deque[Future[None]]()
        self._turn, self._done = threading.Lock(), threading.Event()
        self._clock = threading.Thread(target=self._keep_time, daemon=True)

    def __enter__(self) -> "Writer":
        self._clock.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._done.set()
        self._clock.join()
        self._send_all()
        self._senders.shutdown()
        while kind is None and self._sent:
            self._sent.popleft().result()

    def _keep_time(self) -> None:
        while not self._done.wait(self._patience):
            self._send_all()

    def _send_all(self) -> None:
        with self._turn:
            for shards in list(self._waiting):
                self._send(shards)

    def _send(self, shards: Shards) -> None:
        del self._bytes[shards]
        self._sent.append(self._senders.submit(shards.write, self._waiting.pop(shards)))

    def add(self, shards: Shards, entry: Entry, table: pa.Table) -> None:
        """Raises an earlier write's error, and waits only if the store has fallen far behind."""
        with self._turn:
            if shards in self._waiting and not self._waiting[shards][0][1].schema.equals(table.schema):
                self._send(shards)
            self._waiting[shards].append((entry, table))
            self._bytes[shards] += table.get_total_buffer_size()
            if self._bytes[shards] >= _SHARD_BYTES:
                self._send(shards)
        while self._sent and (self._sent[0].done() or len(self._sent) > 4 * _TRANSFERS):
            self._sent.popleft().result()
