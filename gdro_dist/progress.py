"""Progress on standard error: a bar on a terminal, and elsewhere a line now and then."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

_SECONDS_PER_LINE = 30


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(title: str, total: int, things: str) -> Iterator[Callable[..., None]]:
    """A function to call with the count of each few of up to `total` things."""
    console, done, said = Console(stderr=True), 0, time.monotonic()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        bar = bars.add_task(title, total=total)

        def tick(count: int = 1) -> None:
            nonlocal done, said
            bars.advance(bar, count)
            done += count
            if not console.is_terminal and time.monotonic() - said > _SECONDS_PER_LINE:
                say(f"{title}: {done} of {total} {things} done.")
                said = time.monotonic()

        yield tick
