"""A history added up by week or by month."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gdro_dist.apps.inventory.sales.calendars import Calendar, weekday
from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.core.errors import InputError, notice


def added_up(sales: Sales, per: str | None) -> Sales:
    """Weeks start on Monday. A first or last period that the history covers only in part is left out."""
    periods = Calendar(7 if per == "week" else 0)
    if per is None or periods.step == sales.periods.step:
        return sales
    if sales.periods.step != 1:
        raise InputError(f"The sales are {sales.frequency}, which do not add up to whole {per}s. Leave out --per.")

    def starts(dates: np.ndarray) -> np.ndarray:
        return dates - weekday(dates) if per == "week" else dates.astype("datetime64[M]").astype("datetime64[D]")

    own = starts(sales.dates)
    before = starts(
        np.busday_offset(sales.dates[:1], -1, "forward", [day in sales.periods.weekdays for day in range(7)])
    )
    whole = (own[:-1] != before[0]) & (own[:-1] != own[-1])
    if len(set(own[:-1][whole])) < 2:
        raise InputError(f"The sales cover fewer than two whole {per}s. Give more, or leave out --per.")
    if not whole.all():
        notice(f"{(~whole).sum()} day(s) at the ends do not make a whole {per}, and were left out.")

    def gathered(values: np.ndarray | None, how: str) -> np.ndarray | None:
        return (
            values
            if values is None
            else pd.DataFrame(values[whole]).groupby(own[:-1][whole]).agg(how).to_numpy(copy=True)
        )

    values, first, features = gathered(sales.values, "sum"), own[:-1][whole][0], {}
    assert values is not None
    for name, daily in sales.features.items():
        later = starts(sales.periods.periods(sales.dates[0], len(daily)))
        features[name] = pd.DataFrame(daily[later >= first]).groupby(later[later >= first]).mean().to_numpy(copy=True)
    launches = None if sales.launches is None else periods.number(own[sales.launches], first).clip(0, len(values) - 1)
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
