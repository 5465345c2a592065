"""The chapters of a sweep's report."""

from dataclasses import replace
from typing import Any

import pandas as pd

from gdro_dist.experiments.metrics import Design
from gdro_dist.report import findings, plots, reading
from gdro_dist.report.chapter import Chapter
from gdro_dist.report.findings import slices
from gdro_dist.report.run_page import recommendation
from gdro_dist.report.tables import Printed, as_table, summary_tables
from gdro_dist.runs.store import Store

_SHOWN_ROWS, _FIGURES = 48, 12
_SHARED_DATA = (
    "The seeds share their test contexts, so the intervals resample the contexts, and add the seeds' variation."
)
_OWN_DATA = "Each seed has data of its own, so the intervals are over the seeds."
_CHOICE_COLUMNS = {"label": "recommended", "tested": "its test result", "best": "best in hindsight"}
_CHOICE_COLUMNS |= {"best_tested": "its result", "excess": "excess"}


def _chapter(title: str, text: str, tables: list[Printed], figures: Any = ()) -> Chapter:
    """Long tables are folded away."""
    shown = [long for long in tables if len(long.rows) <= _SHOWN_ROWS]
    folded = [replace(long, caption=f"{long.caption}, {len(long.rows):,} rows") for long in tables if long not in shown]
    return Chapter(title, text, shown, figures, folded)


def sweep_chapters(store: Store, notes: dict[str, Any], kinds: dict[str, str]) -> tuple[list[str], list[Chapter]]:
    """The sentences that the page opens with, and its chapters."""
    cells = reading.csv(store, "cells.csv", ["folder", "error"])
    cells["folder"] = cells["folder"] if "folder" in cells else cells["cell"].map("{:04}".format)
    keys = [name for name in cells if name not in ("cell", "seed", "folder", "error")]
    results = reading.results(store, ["seed", *keys, "context_id", "block", "slice", "method", "cost", "regret"])
    design = Design.of(store.manifest() or {})
    texts = [key for key in keys if results[key].dtype.kind not in "fiu"]
    summary = reading.csv(store, "summary.csv", ["slice", "method", *texts])
    answer = findings.sweep_answer(results, keys, kinds, design)
    is_tuned = (store.manifest() or {})["config"]["sweep"].get("command") == "tune"
    if not is_tuned and any(key.startswith("methods.") for key in keys):
        answer.append("These are test results, so choose a method's settings with `gdro tune`, and not from here.")
    if failed := int((cells["error"] != "").sum()):
        answer.append(f"{failed} of {len(cells)} cells failed. The table of cells says why.")
    chapters = []
    if set(kinds.values()) != {"oracle"}:
        chapters.append(_comparisons(results, keys, kinds, findings.baseline_of(kinds), design))
    if "gdro" in kinds.values() and (rival := next((label for label in kinds if kinds[label] == "w2"), None)):
        chapters.append(_comparisons(results, keys, kinds, rival, design))
    text = "These are means over the seeds. Their intervals, and the plots' bars, show how much the seeds alone differ."
    most = max(1, _FIGURES // max(len(keys), 1))
    if len(keys) > 1:
        text += f" At most {most} plots are drawn for each swept key."
    figures = plots.cost_by_key(summary[summary["slice"] == "all"], keys, most)
    chapters.append(_chapter("Results", text, summary_tables(summary, notes["hidden_columns"]), figures))
    if is_tuned:
        chapters += _recommendations(store, cells, keys, notes.get("judged_by") or "mean_cost", kinds)
    return answer, [*chapters, _cells(store, cells, failed)]


def _comparisons(
    results: pd.DataFrame, keys: list[str], kinds: dict[str, str], baseline: str, design: Design
) -> Chapter:
    tables = []
    results = results[results["method"].map(kinds) != "oracle"]
    for column in [name for name in ("cost", "regret") if name in results]:
        for name, part in slices(results).items():
            table = findings.paired(part, keys, baseline, design, column)
            rows = findings.as_percentages(table[table["method"] != baseline], baseline)
            if len(rows):
                tables.append(as_table(f"{column.capitalize()} on {name} contexts", rows))
    text = f"Each method is compared with {baseline} on the same problem, data and seed."
    text += f" A negative change is a saving. {_SHARED_DATA if design.is_crossed else _OWN_DATA}"
    return _chapter(f"Changes from {baseline}", text, tables)


def _recommendations(
    store: Store, cells: pd.DataFrame, keys: list[str], column: str, kinds: dict[str, str]
) -> list[Chapter]:
    rows = []
    for _, cell in cells[cells["error"] == ""].iterrows():
        if choice := recommendation(store.child(f"cells/{cell['folder']}"), column, kinds):
            rows.append(
                dict(cell[["cell", "seed", *keys]]) | {name: choice[key] for key, name in _CHOICE_COLUMNS.items()}
            )
    if not rows:
        return []
    table = pd.DataFrame(rows)
    text = (
        f"Each cell recommended a method on its validation contexts. On test, its {column.replace('_', ' ')} "
        f"was on average {table['excess'].mean():.1%} above that of the best method in hindsight, and at most "
        f"{table['excess'].max():.1%}."
    )
    shown = table.assign(excess=table["excess"].map("{:.1%}".format))
    return [_chapter("Recommendations", text, [as_table("Recommended against best in hindsight", shown)])]


def _cells(store: Store, cells: pd.DataFrame, failed: int) -> Chapter:
    reports = [f"cells/{folder}/report.html" if folder.isdigit() else "" for folder in cells["folder"]]
    table = as_table("All cells", cells.drop(columns=["folder"] if failed else ["folder", "error"]))
    table = replace(table, links=[path if path and store.open(path) else "" for path in reports])
    text = f"{failed} of {len(cells)} cells failed." if failed else f"All {len(cells)} cells finished."
    return _chapter("Cells", f"{text} A cell's number links to its own report.", [table])
