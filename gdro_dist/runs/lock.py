"""One driver per run directory."""

import contextlib
import json
import os
import socket
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock

from gdro_dist.core.errors import InputError, RunError
from gdro_dist.runs.store import Store, before_any_work

_LEASE_SECONDS, _RENEW_SECONDS, _SETTLE_SECONDS = 60.0, 10.0, 1.0
_LEASE, _LEASE_BYTES, _READS = ".lease", 512, 3  # at a fixed size, no renewal changes what a read asks for


def _refusal(store: Store, advice: str = "") -> InputError:
    return InputError(f"Another driver is writing {store.location}. Wait for it, or choose a new --out.{advice}")


@contextlib.contextmanager
def exclusive(store: Store) -> Iterator[None]:
    with contextlib.ExitStack() as held:
        try:
            with before_any_work():
                held.enter_context(_file_lock(store) if store.is_local and _has_flock(store) else _leased(store))
        except filelock.Timeout:
            raise _refusal(store) from None
        except OSError as error:
            raise InputError(f"Cannot write to {store.location}: {error}. Choose another --out.") from None
        yield


def _has_flock(store: Store) -> bool:
    """Some shared disks have none, and get the lease."""
    import fcntl

    Path(store.root).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=store.root, prefix=".") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _file_lock(store: Store) -> filelock.BaseFileLock:
    """The operating system releases this lock however the driver ends."""
    return filelock.FileLock(store.path(".lock"), timeout=0)


def _has_ended(holder: dict[str, Any]) -> bool:
    if holder["host"] != socket.gethostname() or os.name != "posix":  # on Windows, signal 0 is Ctrl-C
        return False
    try:
        os.kill(int(holder["pid"]), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


class _Lease:
    """Object stores have no locks, so the driver keeps a file fresh, and writes nothing once that is another's."""

    def __init__(self, store: Store) -> None:
        self.store, self.token = replace(store, guards=[]), uuid.uuid4().hex
        self.renewed, self.is_lost, self._turn = 0.0, False, threading.Lock()
        self._version: str | None = None  # of the file, when it was last read

    def holder(self) -> dict[str, Any]:
        """Except on S3, a read that meets a renewal may be cut short, and is redone."""
        for _ in range(_READS):
            content, self._version = self.store.read_version(_LEASE)
            with contextlib.suppress(ValueError):
                return json.loads(content or "{}")
        return {}

    def age(self) -> float:
        """The seconds since the lease was renewed, by the store's own clock, since the holder's may be wrong."""
        self.store.write(probe := f".clock-{self.token}", b"")
        now, renewed = (self.store.modified(name) for name in (probe, _LEASE))
        self.store.delete(probe)
        return now - renewed

    def is_own(self) -> bool:
        return self.holder().get("token") == self.token

    def _write(self) -> None:
        now = time.time()  # the wall clock, which also runs while the machine sleeps
        lease = {"host": socket.gethostname(), "pid": os.getpid(), "token": self.token, "time": now}
        if self.store.write_over(_LEASE, json.dumps(lease).ljust(_LEASE_BYTES).encode(), self._version):
            self.renewed = now

    def take(self) -> bool:
        """Write it, and read it back after a while, which settles a race where a write cannot be conditional."""
        self._write()
        time.sleep(_SETTLE_SECONDS)
        return self.is_own()

    def _may_have_lapsed(self) -> bool:
        return time.time() - self.renewed > _LEASE_SECONDS / 2

    def renew(self) -> None:
        with self._turn:
            if self.is_lost or not self.is_own():
                self.is_lost = True
            elif self._may_have_lapsed():
                self.is_lost = not self.take()
            else:
                self._write()

    def guard(self) -> None:
        if self._may_have_lapsed():
            self.renew()
        if self.is_lost:
            raise RunError(
                f"Another driver took over {self.store.location} while this one was paused, so this one stops. "
                "Finished chunks are kept."
            )


@contextlib.contextmanager
def _leased(store: Store) -> Iterator[None]:
    lease, done = _Lease(store), threading.Event()
    other = lease.holder()
    if other and not _has_ended(other) and lease.age() < _LEASE_SECONDS:
        raise _refusal(store, f" If it was killed, its lease ends within {_LEASE_SECONDS:.0f} seconds.")
    if not lease.take():
        raise _refusal(store)

    def keep_fresh() -> None:
        while not done.wait(_RENEW_SECONDS):
            with contextlib.suppress(RunError):
                lease.renew()

    thread = threading.Thread(target=keep_fresh, daemon=True)
    thread.start()
    store.guards.append(lease.guard)
    try:
        yield
    finally:
        done.set()
        thread.join()
        store.guards.remove(lease.guard)
        with contextlib.suppress(RunError):
            if lease.is_own():
                store.delete(_LEASE)
