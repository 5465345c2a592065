"""report.html and tables.tex, from the files of a run directory alone."""

import base64
import json
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
import pyarrow.parquet as pq
from matplotlib.figure import Figure

from gdro_dist.errors import InputError
from gdro_dist.figures import STYLE, svg
from gdro_dist.kinds import registry
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.pictures import Examples
from gdro_dist.report import findings, plots
from gdro_dist.report.tables import Printed, as_table, latex, summary_tables

Opener = Callable[[str], Any]  # a file of the run directory by name, or None
_UNUSED = {
    "decision",
    "divergence_lower",
    "fresh_loss",
    "lipschitz_bound",
    "nominal_loss",
}
_EXAMPLE_ROWS = 256
_ABOUT_EXAMPLES = "From test contexts at even spacing, not picked by their outcome."
PICTURES = "pictures.json"
Image = tuple[str, str]  # a title, and an SVG in base 64


@dataclass(frozen=True)
class Chapter:
    title: str
    text: str
    tables: list[Printed] = field(default_factory=list)
    figures: Iterable[Figure] = ()
    folded: list[Printed] = field(default_factory=list)

    drawn: Iterable[Image] = ()

    def images(self) -> list[Image]:
        return [*map(_image, self.figures), *self.drawn]


def _image(figure: Figure) -> Image:
    axes = figure.axes[0]
    return axes.get_title("left") or axes.get_title(), base64.b64encode(svg(figure)).decode()


def _text(open_file: Opener, name: str) -> str:
    file = open_file(name)
    return "" if file is None else file.read().decode("utf-8-sig")


def _csv(open_file: Opener, name: str, text_columns: Iterable[str]) -> pd.DataFrame:
    texts = dict.fromkeys(
        text_columns, lambda cell: cell[1:] if cell[:1] == "'" and cell[1:].lstrip()[:1] in "=+-@" else cell
    )
    return pd.read_csv(open_file(name), converters=texts)


def notes_of(manifest: dict[str, Any]) -> dict[str, Any]:
    """What the run recorded of its data and problem. Format 1 recorded nothing, so there it is inferred."""
    if "notes" in manifest:
        return manifest["notes"]
    data, problem = (manifest["config"][name] for name in ("data", "problem"))
    settings = registry.find("data", data["kind"])
    return {
        "block_name": settings.block_name,
        "has_outcomes": "outcomes" not in settings.model_fields or "outcomes" in manifest.get("inputs", {}),
        "hidden_columns": registry.find("problem", problem["kind"]).problem_type.hidden_columns,
    }


def build_report(open_file: Opener, problem: DecisionProblem | None = None) -> tuple[dict[str, bytes], str]:
    """The files to write, and the answer that the page opens with."""
    if open_file("summary.csv") is None or open_file("results.parquet") is None:
        raise InputError("This run has no results yet. Run its command again to finish it.")
    manifest = json.loads(_text(open_file, "manifest.json"))
    config, notes = manifest["config"], notes_of(manifest)
    kinds = {label: entry.get("method", label) for label, entry in config["methods"].items()}
    parquet = pq.ParquetFile(open_file("results.parquet"))
    unused = _UNUSED if notes.get("judged_by") else _UNUSED | {"cost_draws"}
    results = parquet.read([name for name in parquet.schema_arrow.names if name not in unused]).to_pandas()
    kinds = {label: kinds.get(label, label) for label in results["method"].unique()}
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Mean of empty slice|All-NaN")
        build = _sweep if manifest["command"] == "sweep" else _run
        answer, sections = build(open_file, notes, results, kinds)
        pictures = _pictures(open_file, config["problem"]["kind"], problem, kinds)
        sections += [Chapter(title, _ABOUT_EXAMPLES, drawn=images) for title, images in pictures.items()]
        sections.append(
            Chapter(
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
    files = {"report.html": page, "tables.tex": tables, PICTURES: json.dumps(pictures)}
    return {name: text.encode() for name, text in files.items()}, answer


def _run(
    open_file: Opener, notes: dict[str, Any], results: pd.DataFrame, kinds: dict[str, str]
) -> tuple[str, list[Chapter]]:
    summary = _csv(open_file, "summary.csv", ["slice", "method"])
    has_outcomes = notes["has_outcomes"]
    note = (
        "Realized on test contexts."
        if has_outcomes
        else "No outcomes were given: costs are expectations under the scenarios."
    )
    sections = [Chapter("Results", f"{note} Lower cost is better.", summary_tables(summary, notes["hidden_columns"]))]
    column = notes.get("judged_by") or ""
    lead = findings.lowest(summary, column) if column else ""
    if column.startswith("cvar") and len(kinds) > 1:
        subject, sentence, table = findings.tail_comparison(results, column, kinds)
        text = f"Each method's {column} less {subject}'s, with 95% intervals from a paired bootstrap."
        sections.append(Chapter(f"Differences in {column}", text, [as_table(f"Paired differences in {column}", table)]))
        lead += sentence
    baseline = next((label for label, kind in kinds.items() if kind == "nominal"), None)
    if baseline is not None and len(kinds) > 1:
        table, columns = findings.differences(results, baseline), ("difference", "95% from", "to")
        unit = notes["block_name"] if results["block"].nunique() < results["context_id"].nunique() else "contexts"
        figures = (
            plots.intervals(rows, f"{name} contexts".capitalize(), columns, f"cost less {baseline}'s", zero=True)
            for name, rows in table.groupby("slice", sort=False)
        )
        text = (
            f"Paired by context. The 95% intervals come from a bootstrap over whole {unit}, "
            "with no correction for comparing several methods."
        )
        sections.append(
            Chapter(f"Differences from {baseline}", text, [as_table("Paired differences in cost", table)], figures)
        )
    if is_tuned := open_file("trials.parquet") is not None:
        sections.append(_calibration(open_file))
    if has_outcomes and not column and (is_tuned or results["radius"].any()):
        text = (
            "A worst case covers when its mean is at least the mean realized cost. How often it does is the share of "
            "resamplings of the test blocks in which it does, and the share of single blocks."
        )
        sections.append(
            Chapter("Coverage", text, [as_table("Worst case against realized", findings.coverage(results))])
        )
    if open_file("drift.parquet") is not None:
        text = "How tracking corrected the frozen model before each decision, averaged over the coordinates."
        sections.append(
            Chapter("Drift", text, figures=plots.drift(pq.read_table(open_file("drift.parquet")).to_pandas()))
        )
    return lead + findings.answer(results, kinds) + ("" if has_outcomes else f" {note}"), sections


def _calibration(open_file: Opener) -> Chapter:
    trials, curve = (pq.read_table(open_file(name)).to_pandas() for name in ("trials.parquet", "curve.parquet"))
    shown = trials.dropna(axis=1, how="all")
    chosen = shown[shown["chosen"]].drop(columns=["trial", "pruned", "chosen"]).dropna(axis=1, how="all")
    return Chapter(
        "Cost against radius, and the calibrated rules",
        "Chosen on validation contexts alone. A rule's radius rises from low to high as the risk score goes from one "
        "anchor to the other. The choice is the average of the winners over many reweightings of the "
        "validation contexts, so it is seldom the lowest trial.",
        [as_table("Calibrated rules", chosen)],
        plots.calibration(curve, trials),
        [as_table(f"All {len(trials)} trials", shown.drop(columns="solved_objective", errors="ignore"))],
    )


def _pictures(
    open_file: Opener, kind: str, problem: DecisionProblem | None, kinds: dict[str, str]
) -> dict[str, list[Image]]:
    """The problem's own pictures. A run directory keeps them, because a report runs none of a user's code."""
    if problem is None and (kept := _text(open_file, PICTURES)):
        return json.loads(kept)
    if open_file("scenarios.parquet") is None:
        return {}
    rows = next(pq.ParquetFile(open_file("scenarios.parquet")).iter_batches(_EXAMPLE_ROWS)).to_pandas()
    examples = Examples([group for _, group in rows.groupby("context_id", sort=False)], kinds)
    drawn = (problem or registry.find("problem", kind).problem_type).pictures(examples)
    return {title: images for title, figures in drawn.items() if (images := [_image(each) for each in figures])}


def _sweep(
    open_file: Opener, notes: dict[str, Any], results: pd.DataFrame, kinds: dict[str, str]
) -> tuple[str, list[Chapter]]:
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
    sections = [
        Chapter(
            "Results",
            "Means over seeds, with Student's 95% intervals.",
            summary_tables(summary, notes["hidden_columns"]),
            figures,
        )
    ]
    if curves := list(plots.cost_by_radius(results)):
        sections.append(
            Chapter("Cost against radius", "On test contexts, averaged over the other keys.", figures=curves)
        )
    failed = int((cells["error"] != "").sum())
    sections.append(Chapter("Cells", f"{failed} of {len(cells)} cells failed.", folded=[as_table("All cells", cells)]))
    return findings.sweep_answer(results, summary, keys, kinds), sections
