"""Names of contexts and coordinates, and matching by them. It imports pandas only once a user has."""

import numbers
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gdro_dist.core.errors import InputError


@dataclass(frozen=True)
class Labels:
    """What the inputs called each context, and each coordinate of an outcome; None where they had no names."""

    contexts: list[Any] | None = None
    columns: list[Any] | None = None
    cutoffs: list[Any] | None = None  # when each context was forecast, where a table says so
    fields: list[Any] | None = None  # the entries of a context, where an adversary moves them


def as_pandas(value: Any) -> Any:
    """A polars or Arrow table or column as pandas's. Anything else is returned as it is."""
    if type(value).__module__.partition(".")[0] in ("polars", "pyarrow"):
        return (value.collect() if hasattr(value, "collect") else value).to_pandas()
    return value


def is_pandas(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame | sys.modules["pandas"].Series)


def names_of(index: Any) -> list[Any] | None:
    """A pandas index's labels, unless they only count 0, 1, 2 and so on."""
    is_count = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return None if is_count else list(index)


def by_name(values: Any) -> tuple[list[Any] | None, Any]:
    """The names and the values of a dict or a Series. Other values have no names."""
    if isinstance(values, Mapping):
        return list(values), list(values.values())
    return (names_of(values.index), values.to_numpy()) if is_pandas(values) and values.ndim == 1 else (None, values)


def dates_of(labels: Sequence[Any]) -> Any:
    """The labels as a DatetimeIndex if they are all dates or times, and otherwise None."""
    import pandas as pd

    from gdro_dist.tables.dates import looks_like_date, read_dates

    if any(isinstance(label, numbers.Number | tuple) for label in labels):
        return None
    try:
        if not all(isinstance(label, str) for label in labels):
            times = [label.to_timestamp() if isinstance(label, pd.Period) else label for label in labels]
        elif not all(map(looks_like_date, labels)):
            return None
        else:  # ISO text keeps its time of day
            is_iso = all(label[:4].isdigit() and label[4:5] == "-" for label in labels)
            times = list(labels) if is_iso else list(read_dates(list(labels), str, None))
        return pd.to_datetime(times, utc=True, format="mixed")
    except (ValueError, TypeError):
        return None


def _keys(labels: Sequence[Any]) -> list[Any]:
    """A table holds its labels as text, so 7, 7.0 and "7" are one label, and so are a date and its text."""
    try:
        return [
            label if isinstance(label, numbers.Integral) else int(label) if str(label).isdigit() else float(label)
            for label in labels
        ]
    except (ValueError, TypeError):
        dates = dates_of(labels)
    texts = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label).strip() for label in labels]
    return texts if dates is None else list(dates)


def positions(wanted: Sequence[Any], given: Sequence[Any], what: str, other: str) -> list[int]:
    """Where each of the `wanted` labels, which are `other`'s, stands among those `given` for `what`."""
    keys, known = _keys(wanted), _keys(given)
    if keys == known:
        return list(range(len(keys)))
    place = {key: position for position, key in enumerate(known)}
    remedy = "Rename them to agree. To match by position instead, pass .to_numpy()."
    if missing := [str(label) for label, key in zip(wanted, keys) if key not in place]:
        shown = ", ".join(map(str, given[:4])) + ", ..." * (len(given) > 4)
        raise InputError(f"{what} ({shown}) lack '{missing[0]}', which {other} have. {remedy}")
    if len(place) < len(known):
        raise InputError(f"{what} repeat a label, so they cannot be matched with {other}. {remedy}")
    return [place[key] for key in keys]


def names_in(values: Any) -> list[Any] | None:
    """The names along the last axis of a dict, a Series or a DataFrame."""
    return names_of(values.columns) if is_pandas(values) and values.ndim == 2 else by_name(values)[0]


def aligned(values: Any, wanted: Sequence[Any] | None, what: str, other: str = "the scenarios") -> Any:
    """A dict's, a Series's or a DataFrame's values, with their last axis in the order of `wanted`.

    Every argument with an entry per coordinate or per row goes through here. Without names on both sides, the values
    stay in their order.
    """
    names, plain = names_in(values), by_name(values)[1]
    if names is None or wanted is None:
        return plain
    return np.asarray(plain)[..., positions(wanted, names, f"The names of {what}", other)]
