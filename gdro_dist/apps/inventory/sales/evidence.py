"""What a column's values say against the role that was guessed for it."""

import re

import numpy as np
import pandas as pd

from gdro_dist.tables.meanings import hint

_MEASURES = """second seconds sec secs minute minutes min mins hours duration wait waiting delay odometer mileage miles
    km distance speed score percent pct rate ratio lat lon latitude longitude zip postcode phone"""
_WEATHER = re.compile(
    r"a?te?mp[cf]?|t(avg|mean|out)|feels?(like)?|(rel)?hum|rh|dew(point)?|prcp|precip|wspd|pres(sure)?|visibility|uv|season|work(ing)?day"
)


def against_a_quantity(
    name: str, values: pd.Series, series: np.ndarray, days: np.ndarray, are_events: bool
) -> str | None:
    """Why a column that no word names as sales is probably something else. All three have a row per line."""
    if set(hint(name).words) & set(_MEASURES.split()):
        return "its name is that of a measurement"
    order = np.argsort(days, kind="stable")
    steps = values.iloc[order].groupby(series[order]).diff().dropna()
    if len(steps) >= 20 and steps.nunique() > 2 and (steps >= 0).mean() > 0.97 and (steps > 0).mean() > 0.5:
        return "it only ever rises, like a meter's reading"
    are_packs = not (values % 5 == 0).mean() < 0.5 > (values % 6 == 0).mean()
    if are_events and values.median() > 10 and (values <= 2).mean() < 0.1 and not are_packs:
        return "its rows are single events, and its values are not like numbers of units"
    return None


def is_measurement(name: str, values: pd.Series, days: np.ndarray) -> bool:
    """Whether a wide file's column looks like weather or a calendar flag, and not like a product."""
    known = values.dropna()
    if _WEATHER.fullmatch("".join(hint(name).words)) or (known < 0).mean() > 0.1:
        return True
    rows_a_day = len(days) / len(set(days))
    if known.nunique() == 2 and set(known) <= {0, 1} and known.mean() > 0.1 and rows_a_day >= 4:
        return bool(values.groupby(days).nunique().max() == 1)
    is_smooth = len(known) > 30 and known.diff().std() < 0.25 * known.std()
    return bool((known % 1 > 0).mean() > 0.5 and is_smooth)


def is_rounded_id(cell: object) -> bool:
    """Excel keeps 15 digits of a long id, and saves it as 3E+17."""
    return bool(re.fullmatch(r"\d([.,]\d+)?[eE]\+?(1[0-9]|[2-9]\d)", str(cell)))
