"""The summary as text for a terminal, as cells for the page, and as LaTeX."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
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
_TERMINAL_ROWS = 200
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}


@dataclass(frozen=True)
class Printed:
    caption: str
    headings: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    links: list[str] = field(default_factory=list)  # of each row's first cell


def number(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return "-" if value is None else str(value)
    value = float(value)
    if math.isnan(value):
        return "-"
    return "0" if value == 0 else f"{value:.2f}" if 10 <= abs(value) < 1e9 else f"{value:.3g}"


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu" or bool(column.astype(str).str.fullmatch(r"[-+]?[\d.]+%|-").all())


def as_table(caption: str, frame: pd.DataFrame) -> Printed:
    headings = [
        name if "." in name else _HEADINGS.get(name, name[:1].upper() + name[1:].replace("_", " ")) for name in frame
    ]
    rows = [[number(value) for value in row] for row in frame.itertuples(index=False)]
    return Printed(caption, headings, rows, [_is_numeric(frame[name]) for name in frame])


def summary_tables(summary: pd.DataFrame, hide: Iterable[str] = ()) -> list[Printed]:
    """One table per slice. Of the intervals across seeds, only the cost's is shown."""
    ends = [f"{name}_{end}" for name in summary if name != "mean_cost" for end in ("low", "high")]
    hidden = ["slice", "contexts", "converged", *ends, *hide]
    return [
        as_table(f"{name.capitalize()} contexts ({rows['contexts'].max()})", rows.drop(columns=hidden, errors="ignore"))
        for name, rows in summary.groupby("slice", sort=False)
    ]


def aligned(table: Printed) -> str:
    grid = [table.headings, *table.rows]
    widths = [max(map(len, column)) for column in zip(*grid)]
    rows = [[c.rjust(w) if right else c.ljust(w) for c, w, right in zip(row, widths, table.numeric)] for row in grid]
    return "\n".join([table.caption, *("  ".join(row) for row in rows)])


def terminal_text(summary: pd.DataFrame, hide: Iterable[str]) -> str:
    if len(summary) > _TERMINAL_ROWS:
        return f"\nThe summary has {len(summary):,} rows, and is in summary.csv."
    return "\n" + "\n\n".join(map(aligned, summary_tables(summary, hide)))


def _escaped(text: str) -> str:
    return re.sub(
        r"[\\~^<>&%$#_{}\[\]]", lambda m: _LATEX.get(m[0], f"{{{m[0]}}}" if m[0] in "[]" else "\\" + m[0]), text
    )


def latex(tables: list[Printed]) -> str:
    """Tables for the booktabs package."""
    blocks = []
    for table in tables:
        head, *body = (" & ".join(map(_escaped, row)) + r" \\" for row in [table.headings, *table.rows])
        alignment = "".join("r" if right else "l" for right in table.numeric)
        opening = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_escaped(table.caption)}}}",
            rf"\begin{{tabular}}{{{alignment}}}",
        ]
        blocks.append(
            "\n".join(
                [*opening, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
            )
        )
    return "\n\n".join(blocks) + "\n"
