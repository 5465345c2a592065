"""Figures of a run's or a sweep's results."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdro_dist.core.figures import NOMINAL, canvas, radius_axis
from gdro_dist.report.findings import described


def intervals(rows: pd.DataFrame, title: str, columns: tuple[str, str, str], label: str, zero: bool) -> Figure:
    figure, axes = canvas(title, 1.3 + 0.28 * len(rows))
    places, (middle, low, high) = np.arange(len(rows))[::-1], (rows[name] for name in columns)
    axes.hlines(places, low, high, color=NOMINAL, label="95% interval")
    axes.plot(middle, places, "o", color=NOMINAL, label="mean")
    axes.locator_params(axis="x", nbins=4)
    if zero:
        axes.axvline(0, color="#888888", linewidth=0.8, label="no difference")
    axes.set_yticks(places, [name[:24] for name in rows["method"]])
    axes.set(xlabel=label, ylim=(-0.6, len(rows) - 0.4))
    return figure


def drift(states: pd.DataFrame) -> Iterator[Figure]:
    for column, title, rest in (("shift", "Shift, in nominal standard deviations", 0), ("stretch", "Stretch", 1)):
        figure, axes = canvas(title, 2.4)
        axes.axhline(rest, color="#888888", linewidth=0.8, label="no correction")
        axes.plot(states["context_id"], states[column], linewidth=1, label=column)
        axes.set(xlabel="test context", ylabel=column)
        axes.locator_params(axis="x", nbins=5)
        yield figure


def cost_by_key(summary: pd.DataFrame, keys: list[str], most: int) -> Iterator[Figure]:
    """Mean test cost against each swept key, with a figure for each of the first `most` values of the other keys."""
    if not keys:
        yield intervals(summary, "All seeds", ("mean_cost", "mean_cost_low", "mean_cost_high"), "mean cost", zero=False)
    for key in keys:
        others = [other for other in keys if other != key]
        groups = (rows for _, rows in summary.groupby(others, sort=False)) if others else [summary]
        for rows in itertools.islice((group for group in groups if group[key].nunique() > 1), most):
            figure, axes = canvas(", at ".join(filter(None, [f"Cost against {key}", described(rows.iloc[0], others)])))
            lines, is_numeric = [], rows[key].dtype.kind in "fiu"
            places = {value: value if is_numeric else place for place, value in enumerate(rows[key].unique())}
            for method, line in rows.groupby("method", sort=False):
                line = line.sort_values(key) if is_numeric else line
                style = "o" if not is_numeric else "-o" if len(line) < 30 else "-"
                lines += axes.plot(line[key].map(places), line["mean_cost"], style, markersize=4, label=method)
                ends = line["mean_cost_low"], line["mean_cost_high"]
                axes.vlines(
                    line[key].map(places),
                    *ends,
                    color=lines[-1].get_color(),
                    alpha=0.5,
                    label=f"{method}, 95% interval",
                )
            if not is_numeric:
                shown = list(places)[:: math.ceil(len(places) / 8)]
                labels = [value[-24:] for value in shown]
                axes.set_xticks([places[value] for value in shown], labels, rotation=30, ha="right")
            axes.set(xlabel=key, ylabel="mean test cost")
            if is_numeric and key.endswith("radius"):
                radius_axis(axes, rows[key])
            axes.legend(lines, [name[:32] for name in rows["method"].unique()])
            yield figure


def steps_used(results: pd.DataFrame) -> Iterator[Figure]:
    used = results.loc[results["steps"] > 0, ["method", "steps"]]
    if len(used):
        figure, axes = canvas("Contexts finished, by ascent steps")
        lines = []
        for method, rows in used.groupby("method", sort=False, observed=True):
            shares = rows["steps"].value_counts(normalize=True).sort_index().cumsum()
            lines += axes.step(
                [0, *shares.index, 1.05 * used["steps"].max()], [0, *shares, 1], where="post", label=method
            )
        axes.legend(lines, list(used["method"].unique()))
        axes.set(xlabel="ascent steps", ylabel="share of contexts", xlim=(0, None))
        yield figure
