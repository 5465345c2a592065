"""The look that all figures share, and their form on the page."""

import io
from typing import Any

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
