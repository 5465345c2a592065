"""A run directory, on a local disk or any pyarrow filesystem."""

import contextlib
import errno
import functools
import io
import json
import re
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import quote, unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from gdro_dist.config.references import with_references
from gdro_dist.core.errors import InputError, RunError, notice
from gdro_dist.core.files import atomic_file, write_atomically
from gdro_dist.core.masking import URI_PASSWORD, remember_secrets
from gdro_dist.runs import layout
from gdro_dist.runs.bucket import Bucket

RUN_FORMAT = 5
_PATIENCE_SECONDS = 180.0
_AWAY = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN, errno.EHOSTUNREACH)  # of a mount
_UNREACHED = "check that the store exists and can be reached"
Result = TypeVar("Result")
_PART_BYTES = 16 * 2**20
_DENIED = re.compile(  # pyarrow gives a refusal no code, only words
    r"status 40[013]|ACCESS_DENIED|AccessDenied|Forbidden|INVALID_ACCESS_KEY|SIGNATURE|ExpiredToken|credentials"
)


class StoreError(RunError):
    """Of a cause and a remedy."""

    def __str__(self) -> str:
        return "{} Finished chunks are kept: {}, and run the same command to resume.".format(*self.args)


@contextlib.contextmanager
def before_any_work() -> Iterator[None]:
    """A store that fails in this block is bad input, and nothing is there to resume."""
    try:
        yield
    except StoreError as error:
        raise InputError("{} To mend it, {}.".format(*error.args)) from None


def _remedy(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "make room"
    if isinstance(error, PermissionError) or error.errno == errno.EROFS or _DENIED.search(str(error)):
        return "check the credentials, which may have expired, and their permissions"
    return _UNREACHED


def _with_quoted_password(match: re.Match[str]) -> str:
    """A secret key often holds a slash, which would end the URI's authority."""
    return match[0].removesuffix(f"{match[1]}@") + quote(unquote(match[1]), safe="") + "@"


def _with_references(manifest: dict[str, Any]) -> dict[str, Any]:
    """Formats before 5 held a config's secrets as they were given."""
    if "methods" in manifest:
        manifest |= with_references({"methods": manifest["methods"]})[0]
    return manifest | {"config": with_references(manifest.get("config", {}))[0]}


@dataclass(frozen=True)
class Store:
    location: str  # as the user wrote it
    filesystem: Any
    root: str
    guards: list[Callable[[], None]] = field(default_factory=list, compare=False)  # each may forbid a write
    has_answered: threading.Event = field(default_factory=threading.Event, compare=False)
    bucket: Bucket | None = field(default=None, compare=False)  # if it is on S3

    @classmethod
    def at(cls, location: str) -> "Store":
        if "://" not in location:
            return cls(location, fs.LocalFileSystem(), str(Path(location).expanduser().resolve()))
        remember_secrets(location)
        location = URI_PASSWORD.sub(_with_quoted_password, location)
        try:
            filesystem, root = fs.FileSystem.from_uri(location)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"The URI cannot be opened: {error}. Give a path, or s3://bucket/folder.") from None
        scheme, _, rest = location.partition("?")[0].partition("://")
        shown = f"{scheme}://{rest.rpartition('@')[2]}"  # without credentials
        bucket = Bucket(location, filesystem.region) if scheme == "s3" else None
        return cls(shown, filesystem, root.rstrip("/"), bucket=bucket)

    @classmethod
    def of_run(cls, location: str) -> "Store":
        if (store := cls.at(location)).manifest() is None:
            raise InputError(f"{store.location} is not a run directory: it has no manifest.json. Check the path.")
        return store

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def child(self, name: str) -> "Store":
        return replace(self, location=f"{self.location.rstrip('/')}/{name}", root=self.path(name))

    @contextlib.contextmanager
    def _reporting(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"Cannot {action} in {self.location}: {error.strerror or error}."
            raise StoreError(cause, _remedy(error)) from None

    def _patiently(self, action: str, request: Callable[..., Result], *arguments: Any) -> Result:
        """A store that has answered before may only be away, so it is asked again for a while."""
        started, pause = time.monotonic(), 0.5
        with self._reporting(action):
            while True:
                try:
                    answer = request(*arguments)
                    self.has_answered.set()
                    return answer
                except OSError as error:
                    may_return = error.errno in _AWAY if self.is_local else _remedy(error) == _UNREACHED
                    is_late = time.monotonic() - started > _PATIENCE_SECONDS
                    if is_late or not (may_return and self.has_answered.is_set()):
                        raise
                if pause == 0.5:
                    notice(
                        f"The store does not answer. The run goes on, and tries it for {_PATIENCE_SECONDS:.0f} seconds."
                    )
                time.sleep(pause := min(2 * pause, 8.0))

    def names(self) -> set[str]:
        selector = fs.FileSelector(self.root, allow_not_found=True)
        infos = self._patiently("list the files", self.filesystem.get_file_info, selector)
        return {info.base_name for info in infos if not info.base_name.startswith(".")}

    def modified(self, name: str) -> float:
        """When the store says that it was written, in seconds; 0 if there is no such file."""
        return (self._patiently(f"read {name}", self.filesystem.get_file_info, self.path(name)).mtime_ns or 0) / 1e9

    def _open(self, name: str) -> Any:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return self.filesystem.open_input_file(self.path(name))
        return None

    def open(self, name: str) -> Any:
        """The file, for random access, or None if there is none."""
        return self._patiently(f"read {name}", self._open, name)

    def read_version(self, name: str) -> tuple[bytes | None, str | None]:
        """The content, and on S3 its version."""

        def whole() -> tuple[bytes | None, str | None]:
            if self.bucket is not None:
                return self.bucket.read(self.path(name))
            if (file := self._open(name)) is None:
                return None, None
            with file:
                return file.read(), None

        return self._patiently(f"read {name}", whole)

    def read(self, name: str) -> bytes | None:
        return self.read_version(name)[0]

    def write_over(self, name: str, content: bytes, version: str | None) -> bool:
        """On S3 it writes only if the file is still at this version. Returns whether it wrote."""
        if self.bucket is not None:
            return self._patiently(f"write {name}", self.bucket.replace, self.path(name), content, version)
        self.write(name, content)
        return True

    def files(self, folder: str) -> list[str]:
        """All that lie below one of its folders, by their paths within the directory."""
        selector = fs.FileSelector(self.path(folder).rstrip("/"), allow_not_found=True, recursive=True)
        infos = self._patiently("list the files", self.filesystem.get_file_info, selector)
        return [info.path.removeprefix(self.path("")) for info in infos if info.is_file]

    def clear_leftovers(self) -> None:
        """Remove what a killed driver left unfinished. Only the holder of the directory's lock may call it."""
        if self.bucket is not None:
            self.bucket.abort_uploads(self.path(""), layout.is_own)
        elif self.is_local:
            for path in Path(self.root).rglob(".*.partial"):
                if layout.is_left_over(name := path.relative_to(self.root).as_posix()):
                    self.delete(name)

    def read_json(self, name: str) -> Any:
        """None if the file is missing or damaged."""
        try:
            return json.loads(self.read(name) or "")
        except ValueError:
            return None

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, json.dumps(value, indent=2).encode())

    def read_table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        with self.open(name) as file:
            parquet = pq.ParquetFile(file)
            return parquet.read(columns and [c for c in columns if c in parquet.schema_arrow.names], use_threads=False)

    def delete(self, name: str) -> None:
        """If it can. Nothing depends on a file being gone."""
        with contextlib.suppress(OSError):
            self.filesystem.delete_file(self.path(name))

    def empty_folder(self, folder: str) -> None:
        """Delete the files that a run wrote there."""
        for name in filter(layout.is_own, self.files(folder)):
            self._patiently(f"delete {name}", self.filesystem.delete_file, self.path(name))

    def _upload(self, name: str, source: IO[bytes]) -> None:
        """Straight to its name, in parts: a rename there is a copy, which S3 refuses past 5 GiB.

        pyarrow commits whatever a stream holds when it closes, so the upload runs where Ctrl-C cannot cut it short.
        """

        def send() -> None:
            try:
                with self.filesystem.open_output_stream(self.path(name), compression=None) as target:
                    shutil.copyfileobj(source, target, _PART_BYTES)
            except OSError:
                if self.bucket is not None:
                    self.bucket.abort_uploads(self.path(name), lambda rest: not rest)
                raise

        for guard in self.guards:
            guard()
        source.seek(0)
        with ThreadPoolExecutor(1) as uploader:
            uploader.submit(send).result()

    def write(self, name: str, content: bytes) -> None:
        """The file appears whole or not at all."""
        if self.is_local:
            self._patiently(f"write {name}", write_atomically, Path(self.path(name)), content)
        else:
            self._patiently(f"write {name}", self._upload, name, io.BytesIO(content))

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """Like `write`, for a file too large to build in memory. It is built on a local disk."""
        place: Any = functools.partial(atomic_file, Path(self.path(name))) if self.is_local else tempfile.TemporaryFile
        with self._reporting(f"write {name}"), place() as file:
            yield file
            if not self.is_local:
                self._patiently(f"write {name}", self._upload, name, file)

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
            if version <= RUN_FORMAT and manifest["command"] not in ("run", "tune", "sweep"):
                raise ValueError
        except (ValueError, KeyError, TypeError):
            cause = f"The manifest.json in {self.location} is not gdro-dist's."
            raise InputError(f"{cause} Choose another folder.") from None
        if version > RUN_FORMAT:
            raise InputError(f"{self.location} was written by a later release of gdro-dist. Upgrade to read it.")
        return manifest if version >= 5 else _with_references(manifest)

    def update_manifest(self, changes: dict[str, Any]) -> None:
        self.write_json("manifest.json", (self.manifest() or {}) | changes)
