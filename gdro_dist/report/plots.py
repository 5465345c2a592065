"""The report's figures, as SVG."""

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#666666"]
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.prop_cycle": cycler(color=_COLOURS),
    "legend.frameon": False,
    "text.parse_math": False,  # labels are users' text
    "axes.formatter.use_mathtext": False,
    "svg.hashsalt": "gdro",
}
NOMINAL, WORST = _COLOURS[:2]


def canvas(title: str, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4, height), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title[:60], loc="left")
    return figure, axes


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()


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


def clouds(row: Any, is_order: bool) -> Figure:
    """Nominal against worst-case scenarios of one context, in the coordinate that moved most."""
    nominal, worst = (np.reshape(cloud, (row.samples, -1)) for cloud in (row.nominal_scenarios, row.scenarios))
    column = int(np.square(worst - nominal).sum(0).argmax())
    figure, axes = canvas(f"{row.method}, context {row.context_id}")
    bins = np.histogram_bin_edges(np.concatenate([nominal[:, column], worst[:, column]]), 24).tolist()
    uniform = np.full(row.samples, 1 / row.samples)
    axes.hist(nominal[:, column], bins, weights=uniform, color=NOMINAL, alpha=0.35, label="nominal")
    axes.hist(
        worst[:, column], bins, weights=row.weights, color=WORST, histtype="step", linewidth=1.5, label="worst case"
    )
    if is_order:
        axes.axvline(row.decision[column], color="black", label="order")
    if row.outcome is not None:
        axes.axvline(row.outcome[column], color="black", linestyle=":", label="outcome")
    axes.set(xlabel=f"{'demand for product' if is_order else 'coordinate'} {column + 1}", ylabel="probability")
    axes.legend()
    return figure


def scene(rows: pd.DataFrame, adversary: str) -> Figure:
    """One robot task: observed tracks, nominal and worst-case futures, the true future, and each path."""
    shown = rows[rows["method"] == adversary].iloc[0]
    start, goal, observed = (shown["context"][:2], shown["context"][2:4], shown["context"][4:].reshape(-1, 8, 2))
    figure, axes = canvas(f"Task {shown['context_id']}", 5.0)

    def futures(values: np.ndarray, label: str, **style: Any) -> None:
        tracks = values.reshape(-1, 2, len(observed), 12)[:12].transpose(0, 2, 3, 1)
        joined = np.concatenate([np.broadcast_to(observed[:, -1:], (len(tracks), len(observed), 1, 2)), tracks], 2)
        gaps = np.pad(joined, ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        axes.plot(*gaps.T, label=label, **style)

    futures(shown["nominal_scenarios"], "nominal futures", color="#9ecae1", linewidth=0.6)
    futures(shown["scenarios"], f"worst case of {adversary}", color="#fdae6b", linewidth=0.6)
    futures(shown["outcome"], "true future", color="black", linestyle=":", linewidth=1.3)
    axes.plot(
        *np.pad(observed, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T, "k-", label="observed"
    )
    for row in rows.itertuples():
        path = start + np.vstack([[0, 0], np.reshape(row.decision, (-1, 2))]).cumsum(0)
        axes.plot(*path.T, "-o", markersize=2, linewidth=1.3, label=f"{row.method} "[:24].lstrip("_"))
    axes.plot(*start, "ks", label="start")
    axes.plot(*goal, "k*", markersize=11, label="goal")
    (x, y), reach = (start + goal) / 2, 4.5
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal", xlabel="metres")
    figure.legend(loc="outside lower center", ncols=3, fontsize=7.5)
    return figure
