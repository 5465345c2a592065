"""The folder `figures`: each figure as a PDF at a column's width, and as a CSV of what it draws."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Polygon, Rectangle
from matplotlib.ticker import FixedLocator

from gdro_dist.core.files import csv_bytes
from gdro_dist.report.latex import figures_file, unique_names
from gdro_dist.runs.store import Store

COLUMN_INCHES = 3.3


def _series(axes: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each drawn thing's label, and its points. An interval or a bar runs from (x, y) to (x_end, y_end)."""
    for line in axes.lines:
        points = pd.DataFrame(line.get_xydata(), columns=["x", "y"])
        if line.get_transform() == axes.get_xaxis_transform("grid"):  # an upright line has no y
            points = points[:1].assign(y=np.nan)
        elif line.get_transform() == axes.get_yaxis_transform("grid"):
            points = points[:1].assign(x=np.nan)
        yield line.get_label(), points
    for drawn in axes.collections:
        if isinstance(drawn, LineCollection):
            ends = [np.ravel(pair) if len(pair) == 2 else np.full(4, np.nan) for pair in drawn.get_segments()]
            yield str(drawn.get_label()), pd.DataFrame(ends, columns=["x", "y", "x_end", "y_end"])
        elif isinstance(drawn, PathCollection):
            yield str(drawn.get_label()), pd.DataFrame(np.asarray(drawn.get_offsets()), columns=["x", "y"])
    if bars := [patch for patch in axes.patches if isinstance(patch, Rectangle)]:
        corners = [bar.get_bbox().extents for bar in bars]
        yield str(bars[0].get_label()), pd.DataFrame(corners, columns=["x", "y", "x_end", "y_end"])
    for outline in [patch for patch in axes.patches if isinstance(patch, Polygon)]:
        yield str(outline.get_label()), pd.DataFrame(outline.get_xy(), columns=["x", "y"])


def data_of(figure: Figure) -> pd.DataFrame:
    """A row for each point. Where an axis has names in place of numbers, the row has its name."""
    frames = []
    for axes in figure.axes:
        for number, (label, points) in enumerate(_series(axes), 1):
            points.insert(0, "series", f"series {number}" if label.startswith("_") else label)
            for axis, place in ((axes.xaxis, "x"), (axes.yaxis, "y")):
                if isinstance(axis.get_major_locator(), FixedLocator) and axis.get_scale() == "linear":
                    names = {tick.get_loc(): tick.label1.get_text() for tick in axis.get_major_ticks()}
                    points["name"] = points[place].round().map(names)
            frames.append(points.assign(x_axis=axes.get_xlabel(), y_axis=axes.get_ylabel()))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["series", "x", "y"])


def _pdf(figure: Figure) -> bytes:
    """Its title goes to the caption."""
    width, height = figure.get_size_inches()
    figure.set_size_inches(COLUMN_INCHES, max(height * COLUMN_INCHES / width, height - 0.5))
    for side in ("left", "center"):
        figure.axes[0].set_title("", loc=side)  # type: ignore[arg-type]
    figure.savefig(buffer := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
    return buffer.getvalue()


def write_figures(store: Store, figures: list[Figure], captions: list[str]) -> None:
    """And figures.tex, which sets them all."""
    store.empty_folder("figures")
    names = unique_names([caption.partition(". ")[0] for caption in captions])
    names = [f"{number:02}-{name}" for number, name in enumerate(names, 1)]
    for name, figure in zip(names, figures):
        store.write(f"figures/{name}.pdf", _pdf(figure))
        store.write(f"figures/{name}.csv", csv_bytes(data_of(figure)))
    store.write("figures.tex", figures_file(dict(zip(names, captions))).encode())
