"""Another forecaster's quantiles, as scenarios."""

import re

import numpy as np
from scipy.special import ndtri

from gdro_dist.core.errors import InputError, notice
from gdro_dist.tables.table import Table

SCENARIOS = 1000
_PERCENTILE = re.compile(r"(?i)(?:(.*)[-_ ])?(?:(?:q|p|quantile)[-_ ]?(\d\d?(?:\.\d+)?)|(\d\d?(?:\.\d+)?) ?%)")


def quantile_columns(table: Table, columns: list[int], model: str | None) -> dict[int, float]:
    """Each quantile's column and level, for names like 0.1, q10, p90, 10%, or model-lo-80 beside model."""
    models: dict[str, dict[int, float]] = {}
    for column in columns:
        name = table.names[column]
        if band := re.fullmatch(r"(?i)(.*?)[-_]?(lo|hi)[-_](\d\d?(?:\.\d+)?)", name):
            half = float(band[3]) / 200
            models.setdefault(band[1], {})[column] = 0.5 + (half if band[2].lower() == "hi" else -half)
        elif share := re.fullmatch(r"(?i)(?:(.*?)[-_ ]?(?:q|p|quantile)[-_ ]?)?(0?[.,]\d+)", name):
            models.setdefault(share[1] or "", {})[column] = float(share[2].replace(",", "."))
        elif percent := _PERCENTILE.fullmatch(name):
            models.setdefault(percent[1] or "", {})[column] = float(percent[2] or percent[3]) / 100
    # p1, p2, p3 are products, and quantiles lie on both sides of the middle.
    models = {name: grid for name, grid in models.items() if 0 < min(grid.values()) < 0.5 < max(grid.values())}
    models = {name: grid for name, grid in models.items() if len(grid) < 30 or any("." in table.names[c] for c in grid)}
    if len(models) > 1 and model not in models:
        raise InputError(f"{table.source} has the quantiles of {', '.join(models)}. Choose one with --sales-column.")
    name = model if model in models else next(iter(models), "")
    chosen = models.get(name or "", {})
    middle = [column for column in columns if table.names[column] in (f"{name}-median", name, "median")]
    if chosen and middle and 0.5 not in chosen.values():
        chosen[max(middle, key=lambda column: "median" in table.names[column])] = 0.5
    return dict(sorted(chosen.items(), key=lambda pair: pair[1]))


def scenarios_from_quantiles(quantiles: np.ndarray, levels: list[float], source: str) -> np.ndarray:
    """Quantiles [B, D, K] as scenarios [B, M, D]: straight lines against normal scores, carried on into the tails."""
    if (np.diff(quantiles) < 0).any():
        notice(f"{source}: some quantiles cross, and were put in order.")
    knots, scores, quantiles = ndtri(levels), ndtri((np.arange(SCENARIOS) + 0.5) / SCENARIOS), np.sort(quantiles)
    left = (np.searchsorted(knots, scores) - 1).clip(0, len(knots) - 2)
    share = (scores - knots[left]) / (knots[left + 1] - knots[left])
    values = quantiles[..., left] + share * (quantiles[..., left + 1] - quantiles[..., left])
    values = values.clip(0) if (quantiles >= 0).all() else values
    notice(
        f"{source} gives quantiles from {levels[0]:g} to {levels[-1]:g}. Beyond them the tails are assumed normal, "
        "and products and periods are assumed independent."
    )
    return np.random.default_rng(0).permuted(values, axis=2).swapaxes(1, 2)
