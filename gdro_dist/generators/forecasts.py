"""darts series and GluonTS forecasts as ready scenarios, with their names."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gdro_dist.core.errors import InputError
from gdro_dist.tables.labels import Labels, positions

_QUANTILE = re.compile(r"(.*)_q(0?\.\d+)")  # how darts names a component's quantile


def _from_quantiles(values: np.ndarray, levels: list[float], source: str) -> np.ndarray:
    """Quantiles [..., K] as scenarios [M, ...]."""
    from gdro_dist.tables.quantiles import scenarios_from_quantiles

    if len(levels) < 2:
        raise InputError(f"{source} has one quantile, which gives no spread. Predict several, or samples.")
    ordered = values.reshape(1, -1, len(levels))[..., np.argsort(levels)]
    return scenarios_from_quantiles(ordered, sorted(levels), source)[0].reshape(-1, *values.shape[:-1])


def _of_darts(series: Any) -> tuple[np.ndarray, list[str] | None]:
    """Scenarios [M, time, component], and the components' names."""
    values, names = series.all_values(), [str(name) for name in getattr(series, "components", ())]
    quantiles = [_QUANTILE.fullmatch(name) for name in names]
    if values.shape[2] == 1 and names and all(quantiles):
        names, levels = (list(dict.fromkeys(match[part] for match in quantiles if match)) for part in (1, 2))
        order = [list(series.components).index(f"{name}_q{level}") for name in names for level in levels]
        table = values[:, order, 0].reshape(len(values), len(names), len(levels))
        values = np.moveaxis(_from_quantiles(table, list(map(float, levels)), "The forecast"), 0, 2)
    return np.moveaxis(values, 2, 0), names if names != [str(number) for number in range(len(names))] else None


def _of_gluonts(forecast: Any) -> np.ndarray:
    if hasattr(forecast, "samples"):
        return forecast.samples
    levels = {row: float(key) for row, key in enumerate(forecast.forecast_keys) if key != "mean"}
    return _from_quantiles(
        np.moveaxis(forecast.forecast_array[list(levels)], 0, -1), list(levels.values()), "The forecast"
    )


def forecast_samples(forecasts: Any) -> tuple[Any, Labels]:
    """As an array [B, M, ...]. Anything that is no forecast is returned as it is."""
    forecasts = list(forecasts) if isinstance(forecasts, Iterator) else forecasts
    several = forecasts if isinstance(forecasts, list | tuple) and forecasts else [forecasts]
    if all(hasattr(series, "all_values") for series in several):
        clouds, names = zip(*map(_of_darts, several))
        if not all(names) or all(len(own) == 1 for own in names):  # each series may be another product's
            return list(clouds), Labels(None, names[0] if len(set(map(str, names))) == 1 else None)
        orders = (positions(names[0], own, "A forecast's components", "those of the first") for own in names)
        return [cloud[..., order] for cloud, order in zip(clouds, orders)], Labels(None, names[0])
    if all(hasattr(forecast, "samples") or hasattr(forecast, "forecast_keys") for forecast in several):
        items = [getattr(forecast, "item_id", None) for forecast in several]
        return list(map(_of_gluonts, several)), Labels(
            items if None not in items and len(set(items)) == len(items) else None
        )
    return forecasts, Labels()
