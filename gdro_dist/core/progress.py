"""Progress on standard error: a bar on a terminal, and elsewhere a line now and then."""

import contextlib
import contextvars
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS, _SECONDS_PER_LINE = 3.0, 60.0  # a short call shows nothing
_SECONDS_TO_ANNOUNCE = 15.0
_is_shown = contextvars.ContextVar("is_shown", default=False)  # the progress of a part of a task adds nothing


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def assigned(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[Any]:
    """The variable has this value inside the block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def _bar(title: str, total: int, shown: contextlib.ExitStack, stays: bool = False) -> Callable[[int], Any]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bars = Progress(*columns, console=Console(stderr=True), transient=not stays)
    bar = shown.enter_context(bars).add_task(title, total=total)
    return lambda done: bars.update(bar, completed=done)


@contextlib.contextmanager
def progress(title: str, total: int, things: str, is_stage: bool = False) -> Iterator[Callable[..., None]]:
    """A function to call with the count of each few of up to `total` things.

    A stage's bar shows at once, and stays. In a log, its first line is `announced`.
    """
    done, started, bar = 0, time.monotonic(), None
    due = started + (_SECONDS_PER_LINE if is_stage else _QUIET_SECONDS)
    if _is_shown.get() and not is_stage:
        due = math.inf
    with contextlib.ExitStack() as shown, assigned(_is_shown, True):
        if is_stage and sys.stderr.isatty():
            bar = _bar(title, total, shown, stays=True)

        def tick(count: int = 1) -> None:
            nonlocal done, due, bar
            done, now = done + count, time.monotonic()
            if bar is None and now >= due and done < total:
                if sys.stderr.isatty():
                    bar = _bar(title, total, shown)
                elif (left := (now - started) * (total - done) / max(done, 1)) > _QUIET_SECONDS:
                    say(f"{title}: {done:,} of {total:,} {things} done, about {left:.0f} s to go.")
                    due = now + _SECONDS_PER_LINE
            if bar is not None:
                bar(done)

        yield tick


@contextlib.contextmanager
def announced(stage: str | None) -> Iterator[Callable[..., None]]:
    """A stage's line in a log. It waits a little for the seconds left, which are given to the function."""
    unsaid = threading.Lock()

    def announce(seconds: float | None = None) -> None:
        if stage and not sys.stderr.isatty() and unsaid.acquire(blocking=False):
            say(f"{stage}." if seconds is None else f"{stage}, about {max(seconds, 1):.0f} s left.")

    (timer := threading.Timer(_SECONDS_TO_ANNOUNCE, announce)).start()
    try:
        yield announce
    finally:
        timer.cancel()


_seconds = contextvars.ContextVar[dict[str, float] | None]("seconds", default=None)


def stopwatch() -> contextlib.AbstractContextManager[dict[str, float]]:
    """The seconds of what is `timed` inside, by name. They stay out of the results, which must repeat exactly."""
    return assigned(_seconds, {})


@contextlib.contextmanager
def timed(name: str) -> Iterator[None]:
    started = time.process_time()
    yield
    if (seconds := _seconds.get()) is not None:
        seconds[name] = seconds.get(name, 0.0) + time.process_time() - started
