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
    "legend.fontsize": 8,
    "pdf.fonttype": 42,  # journals refuse Type 3
    "svg.hashsalt": "gdro",
}
_MOST_DECADES = 5  # that get a label
NOMINAL, WORST = _COLOURS[:2]


def canvas(title: str, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4, height), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title[:60], loc="left")
    figure.set_label(title)  # whole, for a caption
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
    show_the_minimum(axes, objectives)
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


def show_the_minimum(axes: Any, objectives: np.ndarray) -> None:
    """Large radii cost so much that they would hide it. The first objective is that of radius 0."""
    least = np.nanmin(objectives)
    span = max(objectives[0] - least, 0.02 * abs(objectives[0]))
    if np.isfinite(span) and span > 0:
        axes.set_ylim(least - 0.2 * span, objectives[0] + 2 * span)


def radius_axis(axes: Any, radii: Any) -> None:
    """Logarithmic, with a tick at each power of ten and small ones between. 0 stands apart on the left."""
    positive = np.unique([radius for radius in radii if radius > 0])
    if not len(positive):
        return axes.set_xlabel("radius")
    powers = np.arange(np.floor(np.log10(positive[0])), np.ceil(np.log10(positive[-1])) + 1)
    decades, has_zero = 10.0**powers, min(radii) == 0
    axes.set_xscale("symlog", linthresh=decades[0], linscale=0.8)
    labelled = [0.0] * int(has_zero) + list(decades[:: -(-len(decades) // _MOST_DECADES)])
    axes.set_xticks(labelled, [f"{tick:g}" for tick in labelled])
    axes.set_xticks(np.outer(decades[:-1], np.arange(1, 10)).ravel(), minor=True)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set_xlim(-0.2 * decades[0] if has_zero else 0.9 * decades[0], 1.15 * decades[-1])
    axes.set_xlabel("radius (0, then logarithmic)" if has_zero else "radius (logarithmic)")


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()
