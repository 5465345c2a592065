"""The look that all figures share, and their form on the page."""

import io
from typing import Any

import matplotlib
import numpy as np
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
_LABEL_WIDTH = 0.16  # of the axis
NOMINAL, WORST = _COLOURS[:2]


def canvas(title: str, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4, height), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title[:60], loc="left")
    return figure, axes


@matplotlib.rc_context(STYLE)
def clouds(
    title: str,
    nominal: np.ndarray,
    worst: np.ndarray,
    weights: np.ndarray,
    marks: dict[str, Any],
    names: list[Any] | None = None,
    column: int | None = None,
) -> Any:
    """Axes with clouds [M, D] in one coordinate, and a line for each of `marks` [D] that lies near them."""
    moved = np.square(worst - nominal).sum(0) + np.square((weights - 1 / len(weights)) @ nominal)
    column, axes = int(moved.argmax()) if column is None else column, canvas(title)[1]
    bins = np.histogram_bin_edges(np.concatenate([nominal[:, column], worst[:, column]]), 24).tolist()
    uniform = np.full(len(nominal), 1 / len(nominal))
    axes.hist(nominal[:, column], bins, weights=uniform, color=NOMINAL, alpha=0.35, label="nominal")
    axes.hist(worst[:, column], bins, weights=weights, color=WORST, histtype="step", linewidth=1.5, label="worst case")
    for (label, values), style in zip(marks.items(), "-:"):
        if np.size(values) == len(moved) and abs(values[column] - np.mean(bins)) <= 2 * np.ptp(bins):
            axes.axvline(values[column], color="black", linestyle=style, label=label)
    axes.set(xlabel=str(names[column]) if names else f"coordinate {column + 1}", ylabel="probability")
    axes.legend()
    return axes


@matplotlib.rc_context(STYLE)
def radius_curve(title: str, radii: Any, objectives: Any, chosen: tuple[float, float]) -> Any:
    """Axes with the objective at each fixed radius, and the chosen radius or the ends of the chosen rule."""
    axes, objectives = canvas(title)[1], np.asarray(objectives)
    axes.plot(radii, objectives, "-o", markersize=3, label="fixed radius")
    labels = ["chosen"] if chosen[0] == chosen[1] else ["chosen at low risk", "chosen at high risk"]
    for radius, label, style in zip(chosen, labels, ("--", ":")):
        axes.axvline(radius, color=WORST, linestyle=style, label=label)
    radius_axis(axes, radii)
    span = max(objectives[0] - objectives.min(), 0.02 * abs(objectives[0]))
    if np.isfinite(span) and span > 0:  # large radii cost so much that they would hide the minimum
        axes.set_ylim(objectives.min() - 0.2 * span, objectives[0] + 2 * span)
    axes.set_ylabel("validation objective")
    axes.legend()
    return axes


@matplotlib.rc_context(STYLE)
def costs_over_time(times: Any, costs: np.ndarray, ceilings: np.ndarray | None) -> Any:
    figure, axes = canvas("Realized cost")
    axes.plot(times, costs, ".", markersize=3, label="cost")
    if ceilings is not None:
        axes.plot(times, ceilings, color=WORST, linewidth=1, label="ceiling")
    figure.autofmt_xdate()
    axes.legend()
    return axes


def radius_axis(axes: Any, radii: Any) -> None:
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


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()
