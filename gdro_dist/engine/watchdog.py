"""Interrupting work that takes too long, inside the worker that runs it."""

import contextlib
import faulthandler
import os
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

_SLOW, _LEAST_WAIT = 30.0, 10.0  # with no timeout: times the usual, and seconds
_GRACE = 15.0


class Overrun(BaseException):
    """No Exception, so that a user's `except Exception` does not swallow it."""


@contextlib.contextmanager
def alarm(seconds: float | None) -> Iterator[None]:
    """Raise Overrun after this long. Native code that never returns cannot hear it, so its process is ended."""
    if seconds is None or threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(*_: object) -> None:
        raise Overrun(seconds)

    usual = signal.signal(signal.SIGALRM, interrupt)
    with open(os.devnull, "w") as nowhere:
        faulthandler.dump_traceback_later(seconds + _GRACE, exit=True, file=nowhere)
        signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            faulthandler.cancel_dump_traceback_later()
            signal.signal(signal.SIGALRM, usual)


@dataclass
class Timeouts:
    """How long a chunk, or one context of it, may take before it is set aside.

    timeout: the user's limit for one context. Without one, only a comparison with other chunks can show a slow one.
    usual: the seconds of a whole chunk of this kind, where the driver or this worker has seen one.
    """

    timeout: float | None = None
    usual: float | None = None
    is_endless: bool = False  # it was set aside before, and is now waited for

    def for_one(self) -> float | None:
        if self.timeout is not None or self.usual is None or self.is_endless:
            return self.timeout
        return max(_LEAST_WAIT, _SLOW * self.usual)

    def for_all(self, count: int) -> float | None:
        """For contexts that are each known to finish."""
        return None if self.timeout is None else count * self.timeout

    def for_chunk(self, count: int) -> float | None:
        """The first try is cut short early, since running the contexts one by one tells which is at fault."""
        if self.timeout is None:
            return self.for_one()
        return min(count * self.timeout, max(self.timeout, 4 * (self.usual or 0.0)))

    @contextlib.contextmanager
    def learning(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.usual = max(self.usual or 0.0, time.perf_counter() - started)
