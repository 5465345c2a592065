"""The report's figures, as SVG."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdro_dist.figures import NOMINAL, WORST, canvas


def intervals(rows: pd.DataFrame, title: str, columns: tuple[str, str, str], label: str, zero: bool) -> Figure:
    figure, axes = canvas(title, 1.3 + 0.28 * len(rows))
    places, (middle, low, high) = np.arange(len(rows))[::-1], (rows[name] for name in columns)
    axes.hlines(places, low, high, color=NOMINAL)
    axes.plot(middle, places, "o", color=NOMINAL)
    if zero:
        axes.axvline(0, color="#888888", linewidth=0.8)
    axes.set(
        yticks=places, yticklabels=[name[:32] for name in rows["method"]], xlabel=label, ylim=(-0.6, len(rows) - 0.4)
    )
    return figure


def _root_axis(axes: Any, radii: Any) -> None:
    """Radii span orders of magnitude and include 0."""
    positive = np.unique([radius for radius in radii if radius > 0])
    if len(positive):
        axes.set_xscale("symlog", linthresh=positive[0], linscale=0.4)
        ticks = [0, *positive[:: math.ceil(len(positive) / 4)]]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
        axes.set_xlim(-0.2 * positive[0], 1.4 * positive[-1])
    axes.set_xlabel("radius")


def calibration(curve: pd.DataFrame, trials: pd.DataFrame) -> Iterator[Figure]:
    for method, path in curve.groupby("method", sort=False):
        figure, axes = canvas(str(method))
        axes.plot(path["radius"], path["objective"], "-o", markersize=3, label="fixed radius")
        own = trials[(trials["method"] == method) & ~trials["pruned"]]
        rules, chosen = own[own["rule"] == "linear"], own[own["chosen"]]
        axes.hlines(
            rules["objective"], rules["radius_low"], rules["radius_high"], "#bbbbbb", linewidth=0.8, label="rules tried"
        )
        for row in chosen.itertuples():
            axes.plot([row.radius_low, row.radius_high], [row.objective] * 2, "-D", color=WORST, label="chosen")
        _root_axis(axes, path["radius"])
        lowest, start = min(path["objective"].min(), own["objective"].min()), path["objective"].iloc[0]
        span = max(start - lowest, 0.02 * abs(start))
        if np.isfinite(span) and span > 0:  # large radii cost so much that they would hide the minimum
            axes.set_ylim(lowest - 0.2 * span, start + 2 * span)
        axes.set_ylabel("validation objective")
        axes.legend()
        yield figure


def drift(states: pd.DataFrame) -> Iterator[Figure]:
    for column, title, rest in (("shift", "Shift, in nominal standard deviations", 0), ("stretch", "Stretch", 1)):
        figure, axes = canvas(title, 2.4)
        axes.axhline(rest, color="#888888", linewidth=0.8)
        axes.plot(states["context_id"], states[column], linewidth=1)
        axes.set_xlabel("test context")
        yield figure


def cost_by_radius(results: pd.DataFrame) -> Iterator[Figure]:
    """Mean test cost against mean radius, for the methods whose radius a sweep varied."""
    cells = results.groupby(["method", "cell"], sort=False)[["radius", "cost"]].mean().round({"radius": 9})
    for method, rows in cells.groupby("method", sort=False):
        curve = rows.groupby("radius")["cost"].mean()
        if len(curve) > 1:
            figure, axes = canvas(str(method))
            axes.plot(curve.index, curve, "-o")
            _root_axis(axes, curve.index)
            axes.set_ylabel("mean test cost")
            yield figure


def steps_used(results: pd.DataFrame) -> Iterator[Figure]:
    used = results[results["steps"] > 0]
    if len(used):
        figure, axes = canvas("Contexts finished, by ascent steps")
        lines = []
        for _, rows in used.groupby("method", sort=False):
            shares = rows["steps"].value_counts(normalize=True).sort_index().cumsum()
            lines += axes.step([0, *shares.index, 1.05 * used["steps"].max()], [0, *shares, 1], where="post")
        axes.legend(lines, list(used["method"].unique()))
        axes.set(xlabel="ascent steps", ylabel="share of contexts", xlim=(0, None))
        yield figure
