"""A run directory, on a local disk or any pyarrow filesystem."""

import contextlib
import importlib.metadata
import json
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

import gdro_dist
from gdro_dist.errors import InputError, RunError
from gdro_dist.files import write_atomically

RUN_FORMAT = 1
_PACKAGES = ("torch", "ray", "numpy", "scipy", "optuna", "pyarrow", "pandas", "geomloss")


@dataclass(frozen=True)
class Store:
    location: str  # as the user wrote it
    filesystem: Any
    root: str

    @classmethod
    def at(cls, location: str) -> "Store":
        if "://" not in location:
            return cls(location, fs.LocalFileSystem(), str(Path(location).expanduser().resolve()))
        try:
            filesystem, root = fs.FileSystem.from_uri(location)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"The URI cannot be opened: {error}. Give a path, or s3://bucket/folder.") from None
        scheme, _, rest = location.partition("?")[0].partition("://")
        return cls(f"{scheme}://{rest.rpartition('@')[2]}", filesystem, root.rstrip("/"))  # shown without credentials

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def child(self, name: str) -> "Store":
        return Store(f"{self.location.rstrip('/')}/{name}", self.filesystem, self.path(name))

    def names(self) -> set[str]:
        found = self.filesystem.get_file_info(fs.FileSelector(self.root, allow_not_found=True))
        return {info.base_name for info in found if not info.base_name.startswith(".")}

    def read(self, name: str) -> bytes | None:
        file = self.open(name)
        if file is None:
            return None
        with file:
            return file.read()

    def open(self, name: str) -> Any:
        """The file, for random access, or None if there is none."""
        if self.filesystem.get_file_info(self.path(name)).type != fs.FileType.File:
            return None
        return self.filesystem.open_input_file(self.path(name))

    def read_table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        with self.open(name) as file:
            parquet = pq.ParquetFile(file)
            return parquet.read(columns and [c for c in columns if c in parquet.schema_arrow.names], use_threads=False)

    @contextlib.contextmanager
    def _reporting(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"Cannot write {name} in {self.location}: {error.strerror or error}. Finished chunks are kept: "
                "make room, and run the same command to resume."
            ) from None

    def write(self, name: str, content: bytes) -> None:
        """The file appears whole or not at all."""
        with self._reporting(name):
            if self.is_local:
                write_atomically(Path(self.path(name)), content)
            else:
                with self.filesystem.open_output_stream(self.path(name)) as file:  # one upload, which is atomic
                    file.write(content)

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """Like `write`, for a file too large to build in memory."""
        partial = self.path(f".{name}.{uuid.uuid4().hex[:8]}.partial")
        with self._reporting(name):
            try:
                with self.filesystem.open_output_stream(partial) as file:
                    yield file
                self.filesystem.move(partial, self.path(name))
            finally:
                with contextlib.suppress(OSError):
                    self.filesystem.delete_file(partial)

    def write_table(self, name: str, table: pa.Table) -> None:
        self.write(name, parquet_bytes(table))

    def manifest(self) -> dict[str, Any] | None:
        content = self.read("manifest.json")
        if content is None:
            return None
        try:
            manifest = json.loads(content)
            version = int(manifest["format_version"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"The manifest.json in {self.location} is not gdro-dist's. Choose another folder."
            ) from None
        if version > RUN_FORMAT:
            raise InputError(f"{self.location} was written by a later release of gdro-dist. Upgrade to read it.")
        return manifest

    def claim(self, command: str, identity: dict[str, Any]) -> None:
        """Mark an empty directory as this work's, or check that a used one already is."""
        manifest = self.manifest()
        if manifest is None:
            if self.names():
                raise InputError(f"{self.location} holds other files and is not a run directory. Choose a new --out.")
            versions = {"gdro-dist": gdro_dist.__version__} | {
                name: importlib.metadata.version(name) for name in _PACKAGES
            }
            manifest = {"format_version": RUN_FORMAT, "command": command, "versions": versions, **identity}
            self.write("manifest.json", json.dumps(manifest, indent=2).encode())
            return
        wanted = json.loads(json.dumps({"command": command, **identity}))
        if changed := _differences({key: manifest.get(key) for key in wanted}, wanted):
            raise InputError(
                f"{self.location} holds a run with a different {', '.join(changed[:5])}, and results are never "
                "mixed. Choose a new --out, or restore the old config and inputs to resume."
            )


def parquet_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    return sink.getvalue().to_pybytes()


def _differences(old: Any, new: Any, prefix: str = "") -> list[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [prefix.rstrip(".")]
    return [found for key in old | new for found in _differences(old.get(key), new.get(key), f"{prefix}{key}.")]
