"""What a problem draws from, and the picture that suits any problem."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdro_dist.core.figures import clouds

_SHOWN, _METHODS = 3, 3  # contexts, and methods for each


@dataclass(frozen=True)
class Examples:
    contexts: list[pd.DataFrame]  # rows of scenarios.parquet: a frame per context, a row per method
    methods: dict[str, str]  # each label's kind of method
    columns: list[str] | None = None  # the outcomes' names


Pictures = dict[str, Iterable[Figure]]  # under their headings


def worst_cases(examples: Examples, decision_name: str | None = None) -> Pictures:
    """`decision_name` marks the decision too, for a problem whose decisions are in the outcomes' units."""
    figures = []
    for frame in examples.contexts[:_SHOWN]:
        rows = [row for row in frame.itertuples() if pd.notna(row.scenarios).all()]
        moved = [row for row in rows if np.ptp(row.weights) > 0 or (row.scenarios != row.nominal_scenarios).any()]
        moved.sort(key=lambda row: examples.methods.get(row.method) != "gdro")
        for row in moved[:_METHODS]:
            nominal, worst = (np.reshape(cloud, (row.samples, -1)) for cloud in (row.nominal_scenarios, row.scenarios))
            marks = {decision_name or "decision": row.decision if decision_name else [], "outcome": row.outcome}
            marks = {label: [] if values is None else values for label, values in marks.items()}
            title = f"{row.method}, context {row.context_id}"
            figures.append(clouds(title, nominal, worst, row.weights, marks, examples.columns).figure)
    return {"Nominal against worst-case scenarios": figures}
