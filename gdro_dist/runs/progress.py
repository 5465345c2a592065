"""status.json: how far a driver has come, for anyone who can read the run directory."""

import collections
import contextlib
import socket
import threading
import time
from typing import Any

from gdro_dist.core.errors import RunError
from gdro_dist.core.masking import masked
from gdro_dist.runs.store import Store

FILE = "status.json"
BEAT_SECONDS = 3.0
_INTERRUPTED = "an interruption, such as Ctrl-C or SIGTERM. The same command resumes."


class RunStatus:
    """A thread of its own writes it, so a slow store holds up no work, and a stale file shows a dead driver."""

    def __init__(self, store: Store) -> None:
        self.store, self.timings, self._done = store, collections.Counter[str](), threading.Event()
        self._state: dict[str, Any] = {"host": socket.gethostname(), "started": time.time(), "failed": []}
        self.begin("Starting")
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "RunStatus":
        self._write()
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        self._done.set()
        self._thread.join()
        self.begin("Finished" if kind is None else "Stopped")
        self.note(ended=True)
        if kind is not None:
            self.note(error=_INTERRUPTED if kind is KeyboardInterrupt else masked(str(error)) or kind.__name__)
        self._write()
        with contextlib.suppress(RunError):
            if (manifest := self.store.manifest()) is not None:
                self.timings.update(manifest.get("timings", {}))
                self.store.update_manifest({"timings": {name: round(spent, 2) for name, spent in self.timings.items()}})

    def begin(self, phase: str, done: int = 0, total: int = 0) -> None:
        """`done` and `total` count contexts."""
        now = time.time()
        if last := self._state.get("phase"):
            self.timings[last] += now - self._state["phase_began"]
        self.note(phase=phase, done=done, total=total, done_before=done, phase_began=now)

    def advance(self, contexts: int) -> None:
        self._state["done"] += contexts

    def note(self, **changes: Any) -> None:
        self._state = self._state | changes

    def _write(self) -> None:
        with contextlib.suppress(RunError):
            self.store.write_json(FILE, self._state | {"updated": time.time()})

    def _beat(self) -> None:
        while not self._done.wait(BEAT_SECONDS):
            self._write()
