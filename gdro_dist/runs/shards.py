"""The finished work of one pass, by method and chunk: written off the driver's loop, and checked when read."""

import collections
import itertools
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gdro_dist.core.errors import RunError, notice
from gdro_dist.runs.shard_files import NAME, Shard, describe
from gdro_dist.runs.store import Store

_READERS, _WRITERS = 8, 32
_ROWS_AT_ONCE, _FILES_AT_ONCE = 20_000, 16
_WAITING_BYTES = 256 * 2**20  # that may wait for a store which is slow or away


class _Place(NamedTuple):
    name: str
    first: int  # the chunk's rows in that file, of all its methods
    rows: int
    is_complete: bool


class Shards:
    def __init__(self, store: Store, repairs: bool = True) -> None:
        """A reader that does not hold the directory's lock `repairs` nothing."""
        self.store = store
        self._places: dict[str, dict[int, _Place]] = {}  # by method and chunk
        self._schemas: list[pa.Schema] = []
        self._turn = threading.Lock()
        names = sorted(filter(NAME.fullmatch, store.names()))
        with ThreadPoolExecutor(_READERS) as readers:
            shards = list(readers.map(lambda name: describe(name, store.read(name) or b""), names))
        for shard in filter(None, shards):
            self._record(shard)
        if repairs and (damaged := [name for name, shard in zip(names, shards) if shard is None]):
            notice(f"{store.location}/{damaged[0]} is damaged ({len(damaged)} file(s) are), so its work is done again.")
            for name in damaged:
                store.delete(name)

    def _record(self, shard: Shard) -> None:
        firsts = itertools.accumulate((rows for _, _, rows in shard.chunks), initial=0)
        chunks = zip(shard.chunks, firsts)
        places = [(index, _Place(shard.name, first, rows, whole)) for (index, whole, rows), first in chunks]
        with self._turn:
            for method in shard.methods:
                known = self._places.setdefault(method, {})
                known |= {index: place for index, place in places if not (index in known and known[index].is_complete)}
            if not any(shard.schema.equals(known) for known in self._schemas):
                self._schemas.append(shard.schema)

    def lacking(self, index: int, methods: Sequence[str]) -> tuple[str, ...]:
        """Those of these methods that have not solved all of this chunk."""
        places = ((method, self._places.get(method, {}).get(index)) for method in methods)
        return tuple(method for method, place in places if place is None or not place.is_complete)

    def write(self, shard: Shard, content: bytes) -> None:
        self.store.write(shard.name, content)
        self._record(shard)

    def _fetch(self, name: str, columns: list[str]) -> pa.Table:
        content = self.store.read(name)
        if content is None:
            raise RunError(f"{self.store.location}/{name} has gone. Run the same command to make it again.")
        file = pq.ParquetFile(pa.BufferReader(content))
        return file.read([name for name in columns if name in file.schema_arrow.names], use_threads=False)

    def _groups(self, methods: Sequence[str]) -> Iterator[list[tuple[int, _Place]]]:
        """Each chunk's place for each method, by its number, in order and a few files at a time."""
        indexes = [self._places.get(method, {}) for method in methods]
        group, names, rows = list[tuple[int, _Place]](), set[str](), 0
        for index in sorted(set().union(*indexes)):
            places = [(number, known[index]) for number, known in enumerate(indexes) if index in known]
            group += places
            rows += places[0][1].rows
            names.update(place.name for _, place in places)
            if rows >= _ROWS_AT_ONCE or len(names) >= _FILES_AT_ONCE:
                yield group
                group, names, rows = [], set(), 0
        yield from filter(None, [group])

    def tables(self, methods: Sequence[str], columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """These methods' rows, by chunk and then by method, in tables of one schema."""
        if not self._schemas:
            return
        schema = pa.unify_schemas(sorted(self._schemas, key=len, reverse=True), promote_options="permissive")
        schema = pa.schema([field for field in schema if columns is None or field.name in (*columns, "method")])
        files: dict[str, pa.Table] = {}
        with ThreadPoolExecutor(_READERS) as readers:
            for group in self._groups(methods):
                names = list(dict.fromkeys(place.name for _, place in group))
                new = [name for name in names if name not in files]
                files |= zip(new, readers.map(lambda name: self._fetch(name, schema.names), new))
                files = {name: files[name] for name in names}
                joined = pa.concat_tables([schema.empty_table(), *files.values()], promote_options="permissive")
                starts = dict(zip(files, itertools.accumulate(map(len, files.values()), initial=0)))
                spans = [np.arange(place.rows) + starts[place.name] + place.first for _, place in group]
                rows, wanted = np.concatenate(spans), np.repeat([number for number, _ in group], list(map(len, spans)))
                numbers = pc.index_in(joined["method"], pa.array(methods)).fill_null(-1).to_numpy()
                yield joined.take(rows[numbers[rows] == wanted]).replace_schema_metadata()


class Writer(ThreadPoolExecutor):
    """Writes shards from other threads."""

    def __init__(self, is_local: bool) -> None:
        super().__init__(1 if is_local else _WRITERS)
        self._sent = collections.deque[tuple[Future[None], int]]()
        self._bytes = 0

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.shutdown()
        if kind is None:
            self.flush()

    def _settle_one(self) -> None:
        written, size = self._sent.popleft()
        self._bytes -= size
        written.result()

    def flush(self) -> None:
        while self._sent:
            self._settle_one()

    def add(self, shards: Shards, shard: Shard, content: bytes) -> None:
        """Raises an earlier write's error, and waits only if the store has fallen far behind."""
        self._sent.append((self.submit(shards.write, shard, content), len(content)))
        self._bytes += len(content)
        while self._sent and (self._sent[0][0].done() or self._bytes > _WAITING_BYTES):
            self._settle_one()
