"""The report's figures, as SVG."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdro_dist.core.figures import NOMINAL, WORST, canvas
from gdro_dist.report.comparisons import described

_LABEL_WIDTH = 0.16  # of the axis


def intervals(rows: pd.DataFrame, title: str, columns: tuple[str, str, str], label: str, zero: bool) -> Figure:
    figure, axes = canvas(title, 1.3 + 0.28 * len(rows))
    places, (middle, low, high) = np.arange(len(rows))[::-1], (rows[name] for name in columns)
    axes.hlines(places, low, high, color=NOMINAL)
    axes.plot(middle, places, "o", color=NOMINAL)
    axes.locator_params(axis="x", nbins=4)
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
        axes.set_xlim(-0.2 * positive[0], 1.4 * positive[-1])
        ticks: dict[float, float] = {}
        places = axes.xaxis.get_transform().transform([*axes.get_xlim(), 0, *positive])
        shares = (places[2:] - places[0]) / (places[1] - places[0])
        for radius, share in zip([0, *positive], shares):  # labels that are too close would overlap
            ticks |= {radius: share} if all(share - other > _LABEL_WIDTH for other in ticks.values()) else {}
        axes.set_xticks(list(ticks), [f"{tick:.3g}" for tick in ticks])
        axes.minorticks_off()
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
        axes.locator_params(axis="x", nbins=5)
        yield figure


def cost_by_key(summary: pd.DataFrame, keys: list[str], most: int) -> Iterator[Figure]:
    """Mean test cost against each swept key, with a figure for each value of the other keys."""
    if not keys:
        yield intervals(summary, "All seeds", ("mean_cost", "mean_cost_low", "mean_cost_high"), "mean cost", zero=False)
    for key in keys:
        others = [each for each in keys if each != key]
        groups = (rows for _, rows in summary.groupby(others, sort=False)) if others else [summary]
        for rows in itertools.islice((each for each in groups if each[key].nunique() > 1), max(1, most // len(keys))):
            figure, axes = canvas(described(rows.iloc[0], others) or f"Cost against {key}")
            lines, is_numeric = [], rows[key].dtype.kind in "fiu"
            places = {value: value if is_numeric else place for place, value in enumerate(rows[key].unique())}
            for _, own in rows.groupby("method", sort=False):
                own = own.sort_values(key) if is_numeric else own
                style = "o" if not is_numeric else "-o" if len(own) < 30 else "-"
                lines += axes.plot(own[key].map(places), own["mean_cost"], style, markersize=4)
            if not is_numeric:
                shown = list(places)[:: math.ceil(len(places) / 8)]
                axes.set_xticks(
                    [places[each] for each in shown], [each[-24:] for each in shown], rotation=30, ha="right"
                )
            elif key.endswith("radius"):
                _root_axis(axes, rows[key])
            axes.set(xlabel=key, ylabel="mean test cost")
            axes.legend(lines, [name[:32] for name in rows["method"].unique()])
            yield figure


def steps_used(results: pd.DataFrame) -> Iterator[Figure]:
    used = results.loc[results["steps"] > 0, ["method", "steps"]]
    if len(used):
        figure, axes = canvas("Contexts finished, by ascent steps")
        lines = []
        for _, rows in used.groupby("method", sort=False, observed=True):
            shares = rows["steps"].value_counts(normalize=True).sort_index().cumsum()
            lines += axes.step([0, *shares.index, 1.05 * used["steps"].max()], [0, *shares, 1], where="post")
        axes.legend(lines, list(used["method"].unique()))
        axes.set(xlabel="ascent steps", ylabel="share of contexts", xlim=(0, None))
        yield figure
