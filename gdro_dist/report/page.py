"""report.html and tables.tex, from the files of a run directory alone."""

import base64
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
import pyarrow.parquet as pq
from matplotlib.figure import Figure

from gdro_dist.errors import InputError
from gdro_dist.report import findings, plots
from gdro_dist.report.tables import Table, as_table, latex, summary_tables

Opener = Callable[[str], Any]  # a file of the run directory by name, or None
_UNUSED = {
    "decision",
    "cost_draws",
    "divergence_lower",
    "fresh_loss",
    "lipschitz_bound",
    "worst_case_loss",
    "nominal_loss",
}
_EXAMPLE_ROWS = 256


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    tables: list[Table] = field(default_factory=list)
    figures: Iterable[Figure] = ()
    folded: list[Table] = field(default_factory=list)

    def images(self) -> Iterator[tuple[str, str]]:
        for figure in self.figures:
            yield figure.axes[0].get_title("left"), base64.b64encode(plots.svg(figure)).decode()


def _text(open_file: Opener, name: str) -> str:
    file = open_file(name)
    return "" if file is None else file.read().decode("utf-8-sig")


def _csv(open_file: Opener, name: str, text_columns: Iterable[str]) -> pd.DataFrame:
    texts = dict.fromkeys(
        text_columns, lambda cell: cell[1:] if cell[:1] == "'" and cell[1:].lstrip()[:1] in "=+-@" else cell
    )
    return pd.read_csv(open_file(name), converters=texts)


def build_report(open_file: Opener) -> tuple[dict[str, bytes], str]:
    """The files to write, and the answer that the page opens with."""
    if open_file("summary.csv") is None or open_file("results.parquet") is None:
        raise InputError("This run has no results yet. Run its command again to finish it.")
    manifest = json.loads(_text(open_file, "manifest.json"))
    config = manifest["config"]
    kinds = {label: entry.get("method", label) for label, entry in config["methods"].items()}
    parquet = pq.ParquetFile(open_file("results.parquet"))
    results = parquet.read([name for name in parquet.schema_arrow.names if name not in _UNUSED]).to_pandas()
    kinds = {label: kinds.get(label, label) for label in results["method"].unique()}
    with matplotlib.rc_context(plots.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Mean of empty slice|All-NaN")
        build = _sweep if manifest["command"] == "sweep" else _run
        answer, sections = build(open_file, config, results, kinds)
        sections.append(
            Section(
                "Solver health",
                "Divergence over radius is by the certified upper bound, and is at most 1 inside the ball. "
                "Well above 1 on fresh draws, the adversary has memorised its samples.",
                [as_table("Statuses and certificates", findings.health(results))],
                plots.steps_used(results),
            )
        )
        template = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
        settings = _text(open_file, "calibrated.yaml") or _text(open_file, "config.yaml")
        page = template.render(
            name=config["name"], manifest=manifest, answer=answer, sections=sections, config=settings
        )
    tables = latex([table for section in sections for table in section.tables])
    return {"report.html": page.encode(), "tables.tex": tables.encode()}, answer


def _run(
    open_file: Opener, config: dict[str, Any], results: pd.DataFrame, kinds: dict[str, str]
) -> tuple[str, list[Section]]:
    summary = _csv(open_file, "summary.csv", ["slice", "method"])
    has_outcomes = (
        config["data"]["kind"] != "scenarios" or "outcomes" in json.loads(_text(open_file, "manifest.json"))["inputs"]
    )
    note = (
        "Realized on test contexts."
        if has_outcomes
        else "No outcomes were given: costs are expectations under the scenarios."
    )
    sections = [Section("Results", f"{note} Lower cost is better.", summary_tables(summary))]
    baseline = next((label for label, kind in kinds.items() if kind == "nominal"), None)
    if baseline is not None and len(kinds) > 1:
        table, columns = findings.differences(results, baseline), ("difference", "95% from", "to")
        unit = {"navigation": "scenes", "m5": "weeks", "demand": "weeks"}.get(config["data"]["kind"], "contexts")
        unit = unit if results["block"].nunique() < results["context_id"].nunique() else "contexts"
        figures = (
            plots.intervals(rows, f"{name} contexts".capitalize(), columns, f"cost less {baseline}'s", zero=True)
            for name, rows in table.groupby("slice", sort=False)
        )
        text = (
            f"Paired by context. The 95% intervals come from a bootstrap over whole {unit}, "
            "with no correction for comparing several methods."
        )
        sections.append(
            Section(f"Differences from {baseline}", text, [as_table("Paired differences in cost", table)], figures)
        )
    if open_file("trials.parquet") is not None:
        sections.append(_calibration(open_file))
    if open_file("scenarios.parquet") is not None:
        sections += _examples(open_file, config["problem"]["kind"], kinds)
    return findings.answer(results, kinds) + ("" if has_outcomes else f" {note}"), sections


def _calibration(open_file: Opener) -> Section:
    trials, curve = (pq.read_table(open_file(name)).to_pandas() for name in ("trials.parquet", "curve.parquet"))
    shown = trials.dropna(axis=1, how="all")
    chosen = shown[shown["chosen"]].drop(columns=["trial", "pruned", "chosen"]).dropna(axis=1, how="all")
    return Section(
        "Cost against radius, and the calibrated rules",
        "Chosen on validation contexts alone. A rule's radius rises from low to high as the risk score goes from one "
        "anchor to the other. A rule must beat a simpler one by more than noise, "
        "so the lowest trial does not always win.",
        [as_table("Calibrated rules", chosen)],
        plots.calibration(curve, trials),
        [as_table(f"All {len(trials)} trials", shown.drop(columns="solved_objective", errors="ignore"))],
    )


def _examples(open_file: Opener, problem: str, kinds: dict[str, str]) -> list[Section]:
    rows = next(pq.ParquetFile(open_file("scenarios.parquet")).iter_batches(_EXAMPLE_ROWS)).to_pandas()
    by_context = [group for _, group in rows.groupby("context_id", sort=False)]
    if problem == "navigation":
        adversary = min(rows["method"], key=lambda label: (kinds[label] != "gdro", kinds[label] != "w2"))
        figures = (plots.scene(group, adversary) for group in by_context[:4] if adversary in set(group["method"]))
        return [
            Section(
                "Scenes", "Tasks at even spacing through the test set, not picked by their outcome.", figures=figures
            )
        ]
    moved = [row for row in by_context[0].itertuples() if kinds[row.method] not in ("nominal", "margin")]
    moved = [row for row in moved if pd.notna(row.scenarios).all()]
    text = "The first test context, in the coordinate that each adversary moved most."
    figures = (plots.clouds(row, problem == "newsvendor") for row in moved)
    return [Section("Nominal against worst-case scenarios", text, figures=figures)] if moved else []


def _sweep(
    open_file: Opener, config: dict[str, Any], results: pd.DataFrame, kinds: dict[str, str]
) -> tuple[str, list[Section]]:
    cells = _csv(open_file, "cells.csv", ["error"])
    keys = list(cells.columns[2:-1])
    texts = [key for key in keys if results[key].dtype.kind not in "fiu"]
    summary = _csv(open_file, "summary.csv", ["slice", "method", *texts])
    overall = summary[summary["slice"] == "all"]
    groups = list(overall.groupby(keys, sort=False))[:12] if keys else [((), overall)]
    columns = ("mean_cost", "mean_cost_low", "mean_cost_high")
    figures = (
        plots.intervals(
            rows, ", ".join(f"{k}={v}" for k, v in zip(keys, values)) or "All seeds", columns, "mean cost", zero=False
        )
        for values, rows in groups
    )
    sections = [Section("Results", "Means over seeds, with Student's 95% intervals.", summary_tables(summary), figures)]
    if curves := list(plots.cost_by_radius(results)):
        sections.append(
            Section("Cost against radius", "On test contexts, averaged over the other keys.", figures=curves)
        )
    failed = int((cells["error"] != "").sum())
    sections.append(Section("Cells", f"{failed} of {len(cells)} cells failed.", folded=[as_table("All cells", cells)]))
    return findings.sweep_answer(results, summary, keys, kinds), sections
