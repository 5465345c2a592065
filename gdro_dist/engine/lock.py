"""One driver per run directory."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from gdro_dist.engine.store import Store
from gdro_dist.errors import InputError, RunError

_LEASE_SECONDS, _RENEW_SECONDS, _SETTLE_SECONDS = 60.0, 10.0, 1.0


def _refusal(store: Store, advice: str = "") -> InputError:
    return InputError(f"Another driver is writing {store.location}. Wait for it, or choose a new --out.{advice}")


@contextlib.contextmanager
def exclusive(store: Store) -> Iterator[None]:
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(_file_lock(store) if store.is_local else _lease(store))
        except OSError as error:
            raise InputError(f"Cannot write to {store.location}: {error}. Choose another --out.") from None
        yield


@contextlib.contextmanager
def _file_lock(store: Store) -> Iterator[None]:
    """The operating system releases this lock however the driver ends."""
    Path(store.root).mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(store.path(".lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise _refusal(store) from None
    try:
        for leftover in Path(store.root).rglob(".*.partial"):
            leftover.unlink()
        yield
    finally:
        lock.release()


def _has_ended(holder: dict[str, object]) -> bool:
    if holder["host"] != socket.gethostname():
        return False
    try:
        os.kill(int(str(holder["pid"])), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


@contextlib.contextmanager
def _lease(store: Store) -> Iterator[None]:
    """Object stores have no locks, so the driver keeps a lease file fresh, and reads it back to settle a race."""
    own = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}

    def holder() -> dict | None:
        return json.loads(store.read(".lease") or "null")

    def renew() -> None:
        store.write(".lease", json.dumps(own | {"time": time.time()}).encode())

    def keep_fresh() -> None:
        while not done.wait(_RENEW_SECONDS):
            with contextlib.suppress(RunError):
                renew()

    other = holder()
    if other and time.time() - other["time"] < _LEASE_SECONDS and not _has_ended(other):
        raise _refusal(store, f" If it was killed, its lease ends within {_LEASE_SECONDS:.0f} seconds.")
    try:
        renew()
    except RunError as error:
        raise OSError(str(error).partition(". Finished")[0]) from None
    time.sleep(_SETTLE_SECONDS)
    if (holder() or {}).get("token") != own["token"]:
        raise _refusal(store)
    done = threading.Event()
    thread = threading.Thread(target=keep_fresh, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        with contextlib.suppress(OSError):
            store.filesystem.delete_file(store.path(".lease"))
