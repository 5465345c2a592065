"""Tables as cells of text, for a terminal, the page and LaTeX."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

_HEADINGS = {
    "mean_cost": "Mean cost",
    "mean_cost_low": "95% from",
    "mean_cost_high": "to",
    "mean_radius": "Mean radius (own units)",
    "q90": "Q90",
    "q95": "Q95",
    "cvar90": "CVaR90",
    "cvar95": "CVaR95",
}
_COSTS = ("mean_cost", "mean", "regret", "objective", "q90", "q95", "cvar90", "cvar95")
_TERMINAL_ROWS = 200


@dataclass(frozen=True)
class Printed:
    caption: str
    headings: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    links: list[str] = field(default_factory=list)  # of each row's first cell
    note: str = ""  # the rest of the caption, which defines what the columns do not
    best: frozenset[tuple[int, int]] = frozenset()  # the rows and columns of the cells in bold


def number(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return "-" if value is None else str(value)
    value = float(value)
    if math.isnan(value):
        return "-"
    return "0" if value == 0 else f"{value:.2f}" if 1 <= abs(value) < 1e9 else f"{value:.3g}"


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu" or bool(column.astype(str).str.fullmatch(r"[-+]?[\d.]+%|-").all())


def as_table(caption: str, frame: pd.DataFrame, note: str = "") -> Printed:
    headings = [
        name if "." in name else _HEADINGS.get(name, name[:1].upper() + name[1:].replace("_", " ")) for name in frame
    ]
    rows = [[number(value) for value in row] for row in frame.itertuples(index=False)]
    return Printed(caption, headings, rows, [_is_numeric(frame[name]) for name in frame], note=note)


def ranked_table(
    caption: str, frame: pd.DataFrame, note: str, kinds: Mapping[str, str], within: Sequence[str] = ()
) -> Printed:
    """With the lowest of each cost in bold, among the rows that agree `within` those columns. No oracle competes."""
    frame = frame.reset_index(drop=True)
    rivals = frame[frame["method"].map(kinds) != "oracle"]
    groups = [rivals[name] for name in within] or np.zeros(len(rivals))
    best = set()
    for name in [name for name in _COSTS if name in frame]:
        is_lowest = rivals[name] == rivals[name].groupby(groups).transform("min")
        best |= {(row, list(frame).index(name)) for row in rivals.index[is_lowest]}
    table = as_table(caption, frame, f"{note} The lowest cost is in bold.".strip())
    return replace(table, best=frozenset(best))


def summary_tables(
    summary: pd.DataFrame, hide: Iterable[str], kinds: Mapping[str, str], note: str = "", within: Sequence[str] = ()
) -> list[Printed]:
    """One table per slice. Of a sweep's intervals, only the cost's is shown."""
    ends = [f"{name}_{end}" for name in summary if name != "mean_cost" for end in ("low", "high")]
    hidden, tables = ["slice", "contexts", "converged", *ends, *hide], []
    for name, rows in summary.groupby("slice", sort=False):
        caption = f"{name.capitalize()} contexts ({rows['contexts'].max()})"
        tables.append(ranked_table(caption, rows.drop(columns=hidden, errors="ignore"), note, kinds, within))
    return tables


def aligned(table: Printed) -> str:
    grid = [table.headings, *table.rows]
    widths = [max(map(len, column)) for column in zip(*grid)]
    rows = [[c.rjust(w) if right else c.ljust(w) for c, w, right in zip(row, widths, table.numeric)] for row in grid]
    return "\n".join([table.caption, *("  ".join(row) for row in rows)])


def terminal_text(summary: pd.DataFrame, hide: Iterable[str]) -> str:
    if len(summary) > _TERMINAL_ROWS:
        return f"\nThe summary has {len(summary):,} rows, and is in summary.csv."
    return "\n" + "\n\n".join(map(aligned, summary_tables(summary, hide, {})))
