"""Pictures of robot tasks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdro_dist.core.figures import canvas
from gdro_dist.problems.pictures import Examples, Pictures


def scenes(examples: Examples) -> Pictures:
    """The examples are evenly spaced through the test set, and not picked by their outcome."""
    kinds = examples.methods
    adversary = min(examples.contexts[0]["method"], key=lambda label: (kinds[label] != "gdro", kinds[label] != "w2"))
    return {"Scenes": [_scene(rows, adversary) for rows in examples.contexts[:4] if adversary in set(rows["method"])]}


def _scene(rows: pd.DataFrame, adversary: str) -> Figure:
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
    tracks = np.pad(observed, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    axes.plot(*tracks.reshape(-1, 2).T, "k-", label="observed")
    for row in rows.itertuples():
        path = start + np.vstack([[0, 0], np.reshape(row.decision, (-1, 2))]).cumsum(0)
        axes.plot(*path.T, "-o", markersize=2, linewidth=1.3, label=f"{row.method} "[:24].lstrip("_"))
    axes.plot(*start, "ks", label="start")
    axes.plot(*goal, "k*", markersize=11, label="goal")
    (x, y), reach = (start + goal) / 2, 4.5
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal", xlabel="metres")
    figure.legend(loc="outside lower center", ncols=3, fontsize=7.5)
    return figure
