"""The regular calendar that a file's dates lie on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError, notice

_DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_STRAY_DAYS, _STRAY_STEPS, _LONGEST_GAP = 60, 8, 3 * 366


@dataclass(frozen=True)
class Calendar:
    step: int  # days from one period to the next; 0 for months
    weekdays: tuple[int, ...] = tuple(range(7))  # on which the shop trades, if the periods are days

    @property
    def frequency(self) -> str:
        return {0: "monthly", 1: "daily", 7: "weekly"}.get(self.step, f"{self.step // 7}-weekly")

    @property
    def periods_a_year(self) -> int:
        return 12 if not self.step else 52 * len(self.weekdays) if self.step == 1 else round(364 / self.step)

    def describe(self) -> str:
        days = "" if len(self.weekdays) == 7 else f" ({', '.join(_DAYS[day] for day in self.weekdays)})"
        return self.frequency + days

    def periods(self, first: np.datetime64, count: int) -> np.ndarray:
        """The dates of `count` periods from `first` on."""
        if not self.step:
            return (first.astype("datetime64[M]") + np.arange(count)).astype("datetime64[D]")
        if self.step > 1:
            return first + self.step * np.arange(count)
        return np.busday_offset(first, np.arange(count), "forward", [day in self.weekdays for day in range(7)])

    def number(self, dates: np.ndarray, first: np.datetime64) -> np.ndarray:
        """Each date's period, where `first` is period 0. A week that starts a day or two off is the nearest one."""
        if not self.step:
            return (dates.astype("datetime64[M]") - first.astype("datetime64[M]")).astype(int)
        if self.step > 1:
            return ((dates - first).astype(int) + 3) // self.step
        return np.busday_count(first, dates, [day in self.weekdays for day in range(7)])


def weekday(dates: np.ndarray) -> np.ndarray:
    return (dates.astype(int) + 3) % 7


def _refuse_strays(distinct: np.ndarray, source: str) -> None:
    gaps = np.diff(distinct).astype(int)
    for after in np.flatnonzero(gaps > np.clip(_STRAY_STEPS * np.median(gaps), _STRAY_DAYS, _LONGEST_GAP)):
        if min(after + 1, len(gaps) - after) <= max(2, len(distinct) // 100) or gaps[after] > _LONGEST_GAP:
            if gaps[after] < 300 and np.median(gaps) > 1 and len(set(weekday(distinct))) > 3 and gaps.min() < 7:
                continue  # a slow seller's pause, which is too short for a mistyped year
            stray = distinct[after + 1] if len(gaps) - after <= after + 1 else distinct[after]
            raise InputError(
                f"{source} jumps from {distinct[after]} to {distinct[after + 1]}. "
                f"If {stray} is mistyped, correct it; otherwise remove the rows on that side."
            )


def onto_trading_days(dates: np.ndarray, sold: np.ndarray, source: str) -> np.ndarray:
    """A refund or a lone sale on a weekday when the shop is closed belongs to the trading day before it."""
    distinct = np.unique(dates[sold])
    counts = np.bincount(weekday(distinct), minlength=7)
    is_open = counts > (0.1 * counts.max() if counts.max() >= 10 else 0)
    stray = ~is_open[weekday(dates)]
    # Where trading is sparse, or there is one date a week, an odd weekday says nothing about being closed.
    if is_open.sum() < 2 or np.ptp(distinct) < 21 or 7 * counts.max() < 0.7 * np.ptp(distinct).astype(int):
        return dates
    if not stray.any() or stray.mean() > 0.01 + 1 / len(dates):
        return dates
    notice(
        f"{source}: {stray.sum()} row(s), as on {dates[stray][0]}, are on closed weekdays, and count on the day before."
    )
    return np.maximum(np.busday_offset(dates, 0, "backward", is_open.tolist()), dates[~stray].min())


def _is_weekly(dates: np.ndarray, series: np.ndarray | None, anchor: np.datetime64) -> bool:
    """No series has two dates in one week, though the weeks may not all start on the same day."""
    offsets = (dates - anchor).astype(int)
    pairs = pd.DataFrame({"series": 0 if series is None else series, "day": offsets}).drop_duplicates()
    starts = np.unique(weekday(dates))
    return len(starts) <= 3 and not pairs.assign(day=(pairs["day"] + 3) // 7).duplicated().any()


def find_calendar(dates: np.ndarray, series: np.ndarray | None, source: str) -> tuple[Calendar, np.datetime64]:
    """The calendar and its first period, for dates on which something was recorded, of the `series` if given."""
    distinct = np.unique(dates)
    if len(distinct) < 2:
        raise InputError(f"{source} holds only one date. A history needs several weeks of them.")
    _refuse_strays(distinct, source)
    gaps, index = np.diff(distinct).astype(int), pd.DatetimeIndex(distinct)
    if gaps.min() in (14, 21, 28) and not (gaps % gaps.min()).any() and len(set(index.day)) > 2:
        return Calendar(int(gaps.min())), distinct[0]
    at_month_ends = (index.is_month_start | index.is_month_end).all() and gaps.max() > 26
    if (np.median(gaps) >= 28 and gaps.min() <= 31) or (at_month_ends and gaps.min() <= 31):
        if not (gaps % 7).any() and len(gaps) > 5:
            raise InputError(f"{source} has periods of unequal numbers of weeks. Export it by week or by month.")
        return Calendar(0), distinct[0].astype("datetime64[M]").astype("datetime64[D]")
    usual = int(np.bincount(weekday(dates)).argmax())
    anchor = distinct[0] + (usual - int(weekday(distinct[0])) + 3) % 7 - 3
    if len(distinct) > 2 and gaps.min() <= 8 and _is_weekly(dates, series, anchor) or (gaps == 7).all():
        if (weekday(distinct) != usual).any():
            notice(f"{source}: its weeks start on different days, and were all moved to the nearest {_DAYS[usual]}.")
        return Calendar(7), anchor
    if np.median(gaps) >= 3 and len(set(weekday(distinct))) > 4 and len(distinct) >= 12:
        notice(f"{source}: most days have no sales. --per week or --per month will give steadier orders.")
        return Calendar(1, tuple(np.union1d(range(5), weekday(distinct)).tolist())), distinct[0]
    if np.median(gaps) >= 7:
        odd = distinct[int(np.argmax(gaps % 7 > 0)) + 1]
        raise InputError(f"{source} is not daily, weekly or monthly: see {odd}. Put every date on one such calendar.")
    is_long = distinct[-1] - distinct[0] >= 21
    return Calendar(1, tuple(np.unique(weekday(distinct)).tolist()) if is_long else tuple(range(7))), distinct[0]
