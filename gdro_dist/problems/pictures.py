"""What a problem draws from, and the picture that suits any problem."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdro_dist.core.figures import NOMINAL, WORST, canvas


@dataclass(frozen=True)
class Examples:
    contexts: list[pd.DataFrame]  # rows of scenarios.parquet: a frame per context, a row per method
    methods: dict[str, str]  # each label's kind of method


Pictures = dict[str, Iterable[Figure]]  # under their headings


def worst_cases(examples: Examples, decision_name: str | None = None) -> Pictures:
    """`decision_name` marks the decision too, for a problem whose decisions are in the outcomes' units."""
    rows = [row for row in examples.contexts[0].itertuples() if pd.notna(row.scenarios).all()]
    moved = [row for row in rows if np.ptp(row.weights) > 0 or (row.scenarios != row.nominal_scenarios).any()]
    return {"Nominal against worst-case scenarios": [_clouds(row, decision_name) for row in moved]}


def _clouds(row: Any, decision_name: str | None) -> Figure:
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
    if decision_name:
        axes.axvline(row.decision[column], color="black", label=decision_name)
    if row.outcome is not None:
        axes.axvline(row.outcome[column], color="black", linestyle=":", label="outcome")
    axes.set(xlabel=f"coordinate {column + 1}, which moved most", ylabel="probability")
    axes.legend()
    return figure
