"""The engine's one timeout. It interrupts work inside the worker, and the `quarantine` finds the context at fault."""

import contextlib
import faulthandler
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_SLOW, _LEAST_WAIT = 30.0, 10.0  # times the usual, and seconds
_GRACE = 15.0


class Overrun(BaseException):
    """No Exception, so that a user's `except Exception` does not swallow it."""


class Late(Exception):
    """An `Overrun` as it leaves the worker. Its argument is the limit that passed, in seconds."""


def patience(usual: float) -> float | None:
    """The limit where the user has set none, for work that usually takes this many seconds. 0 is unknown."""
    return max(_LEAST_WAIT, _SLOW * usual) if usual else None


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


def paced(sampler: Callable[..., Any]) -> Callable[..., Any]:
    """A sampler that hangs in its first chunk would block its actor. Its own earlier calls show what is usual."""
    longest = 0.0

    def sample(context: Any, samples: int) -> Any:
        nonlocal longest
        started = time.perf_counter()
        with alarm(patience(longest)):
            cloud = sampler(context, samples)
        longest = max(longest, time.perf_counter() - started)
        return cloud

    return sample
