"""The chapters of a sweep's report."""

from dataclasses import replace
from typing import Any

import pandas as pd

from gdro_dist.experiments.metrics import Design, with_intervals
from gdro_dist.problems.base import Metric
from gdro_dist.report import findings, plots, reading
from gdro_dist.report.chapter import Chapter
from gdro_dist.report.findings import slices
from gdro_dist.report.run_page import calibration_chapter, recommendation
from gdro_dist.report.tables import Printed, as_table, ranked_table, summary_tables
from gdro_dist.runs.store import Store

_SHOWN_ROWS, _FIGURES = 48, 12
_CHOICE_COLUMNS = {"label": "recommended", "tested": "its test result", "best": "best in hindsight"}
_CHOICE_COLUMNS |= {"best_tested": "its result", "excess": "excess"}


def _chapter(title: str, text: str, tables: list[Printed], figures: Any = (), note: str = "") -> Chapter:
    """Long tables are folded away."""
    shown = [long for long in tables if len(long.rows) <= _SHOWN_ROWS]
    folded = [replace(long, caption=f"{long.caption}, {len(long.rows):,} rows") for long in tables if long not in shown]
    return Chapter(title, text, shown, figures, folded, note=note)


def sweep_chapters(store: Store, notes: dict[str, Any], kinds: dict[str, str]) -> tuple[list[str], list[Chapter]]:
    """The sentences that the page opens with, and its chapters."""
    cells = reading.csv(store, "cells.csv", ["folder", "error"])
    cells["folder"] = cells["folder"] if "folder" in cells else cells["cell"].map("{:04}".format)
    keys = [name for name in cells if name not in ("cell", "seed", "folder", "error")]
    results = reading.results(store, ["seed", *keys, "context_id", "block", "slice", "method", "cost", "regret"])
    design = Design.of(store.manifest() or {})
    texts = [key for key in keys if results[key].dtype.kind not in "fiu"]
    summary = reading.csv(store, "summary.csv", ["slice", "method", *texts])
    summary = with_intervals(
        summary, results, keys, {"cost": Metric()}, design
    )  # those of formats before 5 were narrow
    units = notes["block_name"] if results["block"].nunique() < results["context_id"].nunique() else "contexts"
    defined = design.definition(int(summary["seeds"].max()), units)
    answer = findings.sweep_answer(results, keys, kinds, design)
    is_tuned = (store.manifest() or {})["config"]["sweep"].get("command") == "tune"
    if not is_tuned and any(key.startswith("methods.") for key in keys):
        answer.append("These are test results, so choose a method's settings with `gdro tune`, and not from here.")
    if failed := int((cells["error"] != "").sum()):
        answer.append(f"{failed} of {len(cells)} cells failed. The table of cells says why.")
    chapters = []
    if set(kinds.values()) != {"oracle"}:
        chapters.append(_comparisons(results, keys, kinds, findings.baseline_of(kinds), design, defined))
    if "gdro" in kinds.values() and (rival := next((label for label in kinds if kinds[label] == "w2"), None)):
        chapters.append(_comparisons(results, keys, kinds, rival, design, defined))
    text = "These are means over the seeds and their contexts. The plots' bars are their intervals."
    most = max(1, _FIGURES // max(len(keys), 1))
    if len(keys) > 1:
        text += f" At most {most} plots are drawn for each swept key."
    figures = plots.cost_by_key(summary[summary["slice"] == "all"], keys, most)
    tables = summary_tables(summary, notes["hidden_columns"], kinds, defined, findings.setting_keys(keys))
    chapters.append(_chapter("Results", text, tables, figures, defined))
    if is_tuned:
        chapters += _recommendations(store, cells, keys, notes.get("judged_by") or "mean_cost", kinds)
        for _, cell in cells[cells["error"] == ""][:1].iterrows():
            first = calibration_chapter(store.child(f"cells/{cell['folder']}"))
            title = f"The calibration of the first cell, at {findings.described(cell, ['seed', *keys])}"
            chapters.append(replace(first, title=title, note=f"{title}."))
    return answer, [*chapters, _cells(store, cells, failed)]


def _comparisons(
    results: pd.DataFrame, keys: list[str], kinds: dict[str, str], baseline: str, design: Design, defined: str
) -> Chapter:
    tables = []
    results = results[results["method"].map(kinds) != "oracle"]
    for column in [name for name in ("cost", "regret") if name in results]:
        for name, part in slices(results).items():
            table = findings.paired(part, keys, baseline, design, column)
            if (table["method"] != baseline).any():
                caption = f"{column.capitalize()} on {name} contexts, against {baseline}"
                note = f"{defined} Changes are paired by seed and context."
                rows = findings.as_percentages(table, baseline)
                tables.append(ranked_table(caption, rows, note, kinds, findings.setting_keys(keys)))
    text = f"Each method is compared with {baseline} on the same problem, data and seed. A negative change is a saving."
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
