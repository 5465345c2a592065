"""A run directory, on a local disk or any pyarrow filesystem."""

import contextlib
import errno
import importlib.metadata
import io
import json
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

import gdro_dist
from gdro_dist.errors import InputError, RunError
from gdro_dist.files import write_atomically

RUN_FORMAT = 2
_PACKAGES = ("torch", "ray", "numpy", "scipy", "optuna", "pyarrow", "pandas", "geomloss")
_PART_BYTES = 16 * 2**20
_DENIED = re.compile(r"status 40[13]|ACCESS_DENIED|AccessDenied|Forbidden|INVALID_ACCESS_KEY|SIGNATURE|ExpiredToken")


class StoreError(RunError):
    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.before_any_work = f"{cause} To mend it, {remedy}."

    def __str__(self) -> str:
        return "{} Finished chunks are kept: {}, and run the same command to resume.".format(*self.args)


def _remedy(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "make room"
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS) or _DENIED.search(str(error)):
        return "check the credentials and their permissions"
    return "check that the store exists and can be reached"


@dataclass(frozen=True)
class Store:
    location: str  # as the user wrote it
    filesystem: Any
    root: str
    guards: list[Callable[[], None]] = field(default_factory=list, compare=False)  # each may forbid a write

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
        return Store(f"{self.location.rstrip('/')}/{name}", self.filesystem, self.path(name), self.guards)

    @contextlib.contextmanager
    def _reporting(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"Cannot {action} in {self.location}: {error.strerror or error}.", _remedy(error)
            ) from None

    def names(self) -> set[str]:
        with self._reporting("list the files"):
            found = self.filesystem.get_file_info(fs.FileSelector(self.root, allow_not_found=True))
        return {info.base_name for info in found if not info.base_name.startswith(".")}

    def open(self, name: str) -> Any:
        """The file, for random access, or None if there is none."""
        with self._reporting(f"read {name}"), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return self.filesystem.open_input_file(self.path(name))
        return None

    def read(self, name: str) -> bytes | None:
        file = self.open(name)
        if file is None:
            return None
        with self._reporting(f"read {name}"), file:
            return file.read()

    def read_table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        with self.open(name) as file:
            parquet = pq.ParquetFile(file)
            return parquet.read(columns and [c for c in columns if c in parquet.schema_arrow.names], use_threads=False)

    def delete(self, name: str) -> None:
        """If it can. Nothing depends on a file being gone."""
        with contextlib.suppress(OSError):
            self.filesystem.delete_file(self.path(name))

    def _check_guards(self) -> None:
        for guard in self.guards:
            guard()

    def _upload(self, name: str, source: IO[bytes]) -> None:
        """Straight to its name, in parts: a rename there is a copy, which S3 refuses past 5 GiB.

        pyarrow commits whatever a stream holds when it closes, so the upload runs where Ctrl-C cannot cut it short.
        """

        def send() -> None:
            with self.filesystem.open_output_stream(self.path(name), compression=None) as target:
                shutil.copyfileobj(source, target, _PART_BYTES)

        self._check_guards()
        with ThreadPoolExecutor(1) as uploader:
            uploader.submit(send).result()

    def write(self, name: str, content: bytes) -> None:
        """The file appears whole or not at all."""
        with self._reporting(f"write {name}"):
            if self.is_local:
                write_atomically(Path(self.path(name)), content)
            else:
                self._upload(name, io.BytesIO(content))

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """Like `write`, for a file too large to build in memory. It is built on a local disk."""
        with self._reporting(f"write {name}"):
            if not self.is_local:
                with tempfile.TemporaryFile() as spool:
                    yield spool
                    spool.seek(0)
                    self._upload(name, spool)
                return
            partial = Path(self.path(f".{name}.{uuid.uuid4().hex[:8]}.partial"))
            partial.parent.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as file:
                    yield file
                partial.replace(self.path(name))
            finally:
                partial.unlink(missing_ok=True)

    def write_table(self, name: str, table: pa.Table) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink)
        self.write(name, sink.getvalue().to_pybytes())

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

    def update_manifest(self, changes: dict[str, Any]) -> None:
        self.write("manifest.json", json.dumps((self.manifest() or {}) | changes, indent=2).encode())

    def claim(self, command: str, identity: dict[str, Any], notes: dict[str, Any]) -> None:
        """Mark an empty directory as this work's, or check that a used one already is."""
        manifest = self.manifest()
        if manifest is None:
            if self.names():
                raise InputError(f"{self.location} holds other files and is not a run directory. Choose a new --out.")
            versions = {"gdro-dist": gdro_dist.__version__} | {
                name: importlib.metadata.version(name) for name in _PACKAGES
            }
            self.update_manifest(
                {"format_version": RUN_FORMAT, "command": command, "versions": versions, **identity, "notes": notes}
            )
            return
        wanted = json.loads(json.dumps({"command": command, **identity}))
        # Format 1 has no fingerprint of the code, so there it is taken on trust once, and held from then on.
        adopted = {"code": wanted.pop("code")} if "code" in wanted and "code" not in manifest else {}
        if changed := _differences({key: manifest.get(key) for key in wanted}, wanted):
            raise InputError(
                f"{self.location} holds a run with a different {', '.join(changed[:5])}, and results are never "
                "mixed. Choose a new --out, or restore the old config, code and inputs to resume."
            )
        if adopted:
            self.update_manifest(adopted)


def _differences(old: Any, new: Any, prefix: str = "") -> list[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [prefix.rstrip(".")]
    return [found for key in old | new for found in _differences(old.get(key), new.get(key), f"{prefix}{key}.")]
