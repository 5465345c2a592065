"""A sales history on a regular calendar."""

import textwrap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.account import Account
from gdro_dist.apps.inventory.sales.calendars import Calendar, weekday
from gdro_dist.core.errors import InputError, notice

_NAMES_SHOWN = 6


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


@dataclass(frozen=True)
class Sales:
    """What `read_sales` read. `frame` has it as a table, `roles` gives each column's role, and print() sums it up.

    products: sorted, so that the order of rows and columns in the file changes nothing.
    values: [T, S], float32, finite and at least 0.
    dates: [T + 1]; the last is the period to come.
    periods: the calendar: days, weeks or months.
    launches: [S], each product's first period, if some were launched later.
    interpolated: [T, S], where `values` were filled in.
    sold_out: [T, S], where demand was at least the sales.
    features: each [T + more, S or 1], NaN where unknown.
    names: of products that are known by a code.
    account: where every unit of the file went.
    hides_gaps: `frame` and the totals leave out what was interpolated.

    >>> gd.read_sales(till).frame.sum().to_dict()
    {'Bun': 56.0, 'Tart': 28.0}
    """

    products: list[str]
    values: np.ndarray
    dates: np.ndarray
    periods: Calendar
    roles: dict[str, str] = field(default_factory=dict)
    launches: np.ndarray | None = None
    interpolated: np.ndarray | None = None
    sold_out: np.ndarray | None = None
    features: dict[str, np.ndarray] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    account: Account = Account()
    hides_gaps: bool = False

    @property
    def frequency(self) -> str:
        return self.periods.frequency

    @property
    def frame(self) -> pd.DataFrame:
        """A row per period and a column per product. It is NaN before a launch, and where sales are unknown."""
        values = self.values.astype(float).round(6) if self.values.size < 10**7 else self.values
        dates = pd.DatetimeIndex(self.dates[:-1], name="date")
        return pd.DataFrame(values, dates, self.products).mask(self.unlaunched() | self.unknown())

    def unknown(self) -> np.ndarray:
        """[T, S]: where the file has nothing, and 0 is implausible."""
        return (
            self.interpolated if self.hides_gaps and self.interpolated is not None else np.zeros_like(self.values, bool)
        )

    def totals(self) -> np.ndarray:
        """[S], without the unknown sales."""
        return self.values.sum(0, dtype=float, where=~self.unknown())

    def unlaunched(self) -> np.ndarray:
        """[T, S]."""
        launches = np.zeros(len(self.products), int) if self.launches is None else self.launches
        return np.arange(len(self.values))[:, None] < launches

    def recorded(self, rows: slice, series: Any = slice(None)) -> np.ndarray:
        """Those values, with NaN before a launch and in a gap that was interpolated."""
        values = self.values[rows, series].copy()
        if self.launches is not None:
            values[np.arange(len(self.values))[rows, None] < self.launches[series]] = np.nan
        return values if self.interpolated is None else np.where(self.interpolated[rows, series], np.nan, values)

    def __str__(self) -> str:
        by_role: dict[str, list[str]] = {}
        for name, role in self.roles.items():
            by_role.setdefault(role, []).append(name)
        totals = pd.Series(self.totals(), self.products)
        best = totals.nlargest(_NAMES_SHOWN).items()
        lines = [
            "Columns: " + "; ".join(f"{_some(names)}: {role}" for role, names in by_role.items()),
            f"Products: {len(self.products):,} ({_some(self.products)})",
            f"Periods: {len(self.values):,}, {self.periods.describe()}, {self.dates[0]} to {self.dates[-2]}",
            *self.account.lines(),
            f"Total units: {totals.sum():,.10g}",
            "Best sellers: " + ", ".join(f"{self.names.get(name, name)} {units:,.10g}" for name, units in best),
            f"Next period: {self.dates[-1]}",
        ]
        return "\n".join(textwrap.fill(line, 120, subsequent_indent="  ") for line in lines)

    def _cut(self, names: tuple[str, ...], index: Any) -> dict[str, Any]:
        return {name: getattr(self, name)[index] for name in names if getattr(self, name) is not None}

    def select(self, columns: Any) -> "Sales":
        parts = self._cut(("values", "launches", "interpolated", "sold_out"), (..., columns))
        features = {name: grid if grid.shape[1] == 1 else grid[:, columns] for name, grid in self.features.items()}
        return replace(self, products=[self.products[column] for column in columns], features=features, **parts)

    def first(self, periods: int) -> "Sales":
        parts = self._cut(("values", "interpolated", "sold_out"), slice(periods))
        return replace(self, dates=self.dates[: periods + 1], **parts)

    def as_known(self) -> np.ndarray:
        """The values, with a gap holding the last sales before it. Interpolation would read the later ones."""
        if self.interpolated is None:
            return self.values
        return pd.DataFrame(self.values).mask(self.interpolated).ffill().fillna(0).to_numpy(np.float32)

    def on_every_day(self) -> "Sales":
        """With the days on which the shop never trades put back as zeros, up to the period to come."""
        dates = np.arange(self.dates[0], self.dates[-1] + 1)
        values = np.zeros((len(dates) - 1, len(self.products)), np.float32)
        values[(self.dates[:-1] - dates[0]).astype(int)] = self.as_known()
        launches = None if self.launches is None else (self.dates[self.launches] - dates[0]).astype(int)
        return Sales(self.products, values, dates, Calendar(1), self.roles, launches, names=self.names)

    def calendar(self, ahead: int = 1) -> np.ndarray:
        """[T + ahead − 1, 2]: the weekday, and the place in the month or year, of the period after each row."""
        dates = self.periods.periods(self.dates[0], len(self.values) + ahead)[1:]
        following = pd.DatetimeIndex(dates)
        if self.periods.step == 1:
            return np.stack([weekday(dates), (following.day - 1) / 31], 1).astype(np.float32)
        return np.stack([np.zeros(len(following)), (following.day_of_year - 1) / 366], 1).astype(np.float32)


def added_up(sales: Sales, per: str | None) -> Sales:
    """Weeks start on Monday. A first or last period that the history covers only in part is left out."""
    periods = Calendar(7 if per == "week" else 0)
    if per is None or periods.step == sales.periods.step:
        return sales
    if sales.periods.step != 1:
        raise InputError(f"The sales are {sales.frequency}, which do not add up to whole {per}s. Leave out --per.")

    def starts(dates: np.ndarray) -> np.ndarray:
        return dates - weekday(dates) if per == "week" else dates.astype("datetime64[M]").astype("datetime64[D]")

    start = starts(sales.dates)
    trading = [day in sales.periods.weekdays for day in range(7)]
    before = starts(np.busday_offset(sales.dates[:1], -1, "forward", trading))
    whole = (start[:-1] != before[0]) & (start[:-1] != start[-1])
    if len(set(start[:-1][whole])) < 2:
        raise InputError(f"The sales cover fewer than two whole {per}s. Give more, or leave out --per.")
    if not whole.all():
        notice(f"{(~whole).sum()} day(s) at the ends do not make a whole {per}, and were left out.")

    def gathered(values: np.ndarray | None, how: str) -> np.ndarray | None:
        if values is None:
            return None
        return pd.DataFrame(values[whole]).groupby(start[:-1][whole]).agg(how).to_numpy(copy=True)

    values, first, features = gathered(sales.values, "sum"), start[:-1][whole][0], {}
    assert values is not None
    for name, daily in sales.features.items():
        later = starts(sales.periods.periods(sales.dates[0], len(daily)))
        features[name] = pd.DataFrame(daily[later >= first]).groupby(later[later >= first]).mean().to_numpy(copy=True)
    launches = None if sales.launches is None else periods.number(start[sales.launches], first).clip(0, len(values) - 1)
    sold_out, dates = gathered(sales.sold_out, "any"), periods.periods(first, len(values) + 1)
    return replace(
        sales,
        values=values,
        dates=dates,
        periods=periods,
        launches=launches,
        interpolated=None,
        sold_out=sold_out,
        features=features,
    )
