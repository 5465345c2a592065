"""When each decision was made, and when its outcome became known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError
from gdro_dist.tables.labels import dates_of

Forecast = TypeVar("Forecast")


@dataclass(frozen=True)
class Clock:
    """For rows in the order of their decisions. A row may use the outcomes whose `known` is at most its `period`."""

    period: np.ndarray  # [B], counting the distinct times of decision from 0
    known: np.ndarray  # [B], the first period that knows the row's outcome

    @classmethod
    def in_turn(cls, count: int, delay: int = 0) -> "Clock":
        return cls(np.arange(count), np.arange(count) + 1 + delay)

    @classmethod
    def of(cls, decided: np.ndarray, known: np.ndarray | None, delay: int) -> "Clock":
        """From times. An outcome is known `delay` periods after the next one at the earliest."""
        times, period = np.unique(decided, return_inverse=True)
        earliest = period + 1 + delay
        return cls(period, earliest if known is None else np.maximum(earliest, np.searchsorted(times, known)))

    @property
    def lag(self) -> int:
        """How many other decisions are usually made before an outcome is known."""
        waits = np.searchsorted(self.period, self.known) - np.searchsorted(self.period, self.period)
        return max(int(np.median(waits)) - 1, 0)

    def replay(self, forecast: Callable[[int], Forecast], learn: Callable[[int, Forecast], None]) -> list[Forecast]:
        """Each row's forecast, made after just the outcomes that were known by then. The rest are learnt at the end."""
        made, arrivals = list[Forecast](), np.argsort(self.known, kind="stable")[::-1].tolist()
        for row, period in enumerate([*self.period, np.inf]):
            while arrivals and self.known[arrivals[-1]] <= period:
                learn(arrival := arrivals.pop(), made[arrival])
            if row < len(self.period):
                made.append(forecast(row))
        return made


def dated_parts(values: Sequence[Any] | None) -> list[np.ndarray]:
    """Labels as times, if they are dates; or each part that is, if they are tuples, as when series share a date."""
    parts = zip(*values or ()) if all(isinstance(value, tuple) for value in values or ()) else [values]
    parsed = (dates_of(list(part)) for part in parts)  # type: ignore[arg-type]
    return [dates.tz_localize(None).to_numpy("datetime64[ns]") for dates in parsed if dates is not None]


def times_of(values: Sequence[Any] | None) -> np.ndarray | None:
    return next(iter(dated_parts(values)), None)


def given_times(values: Any, name: str, count: int) -> np.ndarray:
    """The times of an argument: dates or numbers, one for each row."""
    listed = list(values) if np.ndim(values) == 1 else []
    times = np.asarray(listed) if np.asarray(listed).dtype.kind in "fiu" else times_of(listed)
    if times is None or len(times) != count or pd.isna(times).any():
        raise InputError(f"{name} must be a date or a number for each of {count} contexts.")
    return times


def overlap_of(outcomes: np.ndarray) -> int:
    """How many later rows of outcomes [B, D] repeat a part of each row, as rolling windows over one series do."""
    size, rows = outcomes.shape[1], outcomes[:12]
    for step in [step for step in range(1, size // 2 + 1) if size % step == 0]:
        repeats = (rows[:-1, step:] == rows[1:, :-step]).all(1) & (rows[:-1] != rows[1:]).any(1)
        if repeats.sum() > max(len(repeats) / 2, 3):
            return size // step - 1
    return 0
