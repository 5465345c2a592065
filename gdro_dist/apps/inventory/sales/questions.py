"""One question for a sales file that is in doubt: every column, and a complete command for each reading."""

import heapq
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.core.errors import InputError, Notice
from gdro_dist.tables.doubt import Doubt, Readings, flags
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.table import Table, as_text

TRIED_ROWS = 20_000  # of a longer file, on which each reading is tried
_MOST_READINGS, _MOST_TRIES = 20, 100
_MOST_COLUMNS, _SAMPLES, _WIDTH = 60, 4, 24  # that are shown


def _samples(table: Table) -> str:
    lines = []
    for column, name in enumerate(table.names[:_MOST_COLUMNS]):
        codes = list(dict.fromkeys(table.codes[np.flatnonzero(table.codes[:, column])[:500], column]))[:_SAMPLES]
        lines.append(f"  {name}: {', '.join(as_text(table.vocabulary[code])[:_WIDTH] for code in codes)}")
    more = len(table.names) - _MOST_COLUMNS
    return "\n".join([*lines, f"  and {more} more columns"] if more > 0 else lines)


def _completed(doubt: Doubt, read: Callable[[ReadOptions], Sales], given: ReadOptions, is_whole: bool) -> Readings:
    """Each of the doubt's readings, with an answer to every doubt that it leads to. Equal results are listed once.

    A doubt lists its most usual answer first. Where there are too many readings, those with the fewest others are kept.
    """
    waiting = [(0, [place], *reading) for place, reading in enumerate(doubt.readings.items())]
    found, seen = list[Any](), list[Any]()
    for _ in range(_MOST_TRIES):
        if not waiting or len(found) >= _MOST_READINGS:
            break
        unusual, places, words, options = heapq.heappop(waiting)
        try:
            sales = read(given.model_copy(update=options))
        except Doubt as further:
            for place, (more, own) in enumerate(further.readings.items()):
                heapq.heappush(
                    waiting, (unusual + bool(place), [*places, place], f"{words}, and {more}", options | own)
                )
            continue
        except InputError:
            if not is_whole or "all_rows" in options:  # that is always offered, and more rows may mend the others
                found.append((places, words, options))
            continue
        total = round(float(sales.totals().sum()), 2)
        if not is_whole:
            found.append((places, words, options))
        elif (result := (sales.products, sales.dates[0], len(sales.dates), total)) not in seen or "all_rows" in options:
            seen.append(result)
            found.append((places, f"{words} ({len(sales.products):,} product(s), {total:,.10g} units)", options))
    return {words: options for _, words, options in sorted(found)} or doubt.readings


def question(doubt: Doubt, source: Any, table: Table | None, read: Callable[..., Sales], given: ReadOptions) -> Doubt:
    """`read(options)` reads the first rows of the `source`, whose `table` is None if even that is in doubt."""
    with warnings.catch_warnings(action="ignore", category=Notice):
        readings = _completed(doubt, read, given, table is None or len(table.codes) <= TRIED_ROWS)
    path = os.fspath(source) if isinstance(source, str | os.PathLike) else "FILE"
    command = ["gdro", "inspect", path, *flags(given.model_dump(exclude_defaults=True))]
    return Doubt.about(doubt.why, readings, "" if table is None else _samples(table), command)
