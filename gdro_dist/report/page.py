"""report.html and tables.tex, from the files of a run directory alone."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pyarrow.parquet as pq

from gdro_dist.core.errors import InputError
from gdro_dist.core.figures import STYLE
from gdro_dist.kinds import registry
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.pictures import Examples
from gdro_dist.report import findings, plots, reading
from gdro_dist.report.chapter import Chapter, Image, image_of, title_of
from gdro_dist.report.figure_files import write_figures
from gdro_dist.report.latex import tables_file
from gdro_dist.report.run_page import run_chapters
from gdro_dist.report.sweep_page import sweep_chapters
from gdro_dist.report.tables import as_table
from gdro_dist.runs.store import Store

_EXAMPLE_ROWS = 256
_ABOUT_EXAMPLES = "These are test contexts at even spacing. They were not picked by their outcome."
_HEALTH = ["method", "status", "steps", "radius", "divergence", "divergence_upper", "fresh_divergence"]
_TEMPLATE = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
PICTURES = "pictures.json"


def write_page(store: Store, chapters: list[Chapter], with_figures: bool = True, **parts: Any) -> None:
    """`parts` are the page's name, manifest, answer and config."""
    page = _TEMPLATE.render(sections=chapters, with_figures=with_figures, **parts)
    store.write("report.html", page.encode())
    store.write("tables.tex", tables_file([table for chapter in chapters for table in chapter.tables]).encode())


def write_report(
    store: Store, problem: DecisionProblem | None = None, with_figures: bool = True, as_files: bool = False
) -> str:
    """With `as_files`, the figures also get files of their own. Returns the answer that the page opens with."""
    if store.open("summary.csv") is None or store.open("results.parquet") is None:
        raise InputError("This run has no results yet. Run its command again to finish it.")
    manifest: dict[str, Any] = store.manifest() or {}
    config, notes = manifest["config"], reading.notes_of(manifest)
    name = config["name"]
    labels = reading.csv(store, "summary.csv", ["method"])["method"].unique()
    kinds = {label: config["methods"].get(label, {}).get("method", label) for label in labels}
    kinds |= {label: "nominal" for label in labels if label not in config["methods"] and label.startswith("nominal")}
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Mean of empty slice|All-NaN")
        answer, chapters = (sweep_chapters if manifest["command"] == "sweep" else run_chapters)(store, notes, kinds)
        pictures = _pictures(store, config["problem"]["kind"], problem, kinds) if with_figures else {}
        chapters += [Chapter(title, _ABOUT_EXAMPLES, drawn=images) for title, images in pictures.items()]
        chapters.append(_health(store))
        chapters = [replace(chapter, figures=list(chapter.figures)) for chapter in chapters] if as_files else chapters
        settings = reading.config_text(store, "calibrated.yaml") or reading.config_text(store, "config.yaml")
        write_page(store, chapters, with_figures, name=name, manifest=manifest, answer=answer, config=settings)
        if as_files:
            drawn = [(figure, chapter.note) for chapter in chapters for figure in chapter.figures]
            examples = _drawn(store, config["problem"]["kind"], problem, kinds).values()
            drawn += [(figure, _ABOUT_EXAMPLES) for figures in examples for figure in figures]
            captions = [f"{title_of(figure)}. {note}".strip() for figure, note in drawn]
            write_figures(store, [figure for figure, _ in drawn], captions)
    if with_figures:
        store.write(PICTURES, json.dumps(pictures).encode())
    return "\n".join(answer)


def _health(store: Store) -> Chapter:
    results = reading.results(store, _HEALTH, compact=True)
    bounds = reading.results(store, ["upper_bound", "lower_bound"])
    results["gap"] = (bounds.pop("upper_bound") - bounds.pop("lower_bound")).astype("float32")
    table = findings.health(results)
    if times := reading.milliseconds(store):
        table.insert(1, "ms a context", table["method"].astype(str).map(times))
    return Chapter(
        "Solver health",
        "The divergence over the radius is at most 1 for an adversary inside its ball. If it is well above 1 on fresh "
        "draws, the adversary has memorised its samples. The last columns count the contexts of each status.",
        [as_table("Times, statuses and certificates", table)],
        plots.steps_used(results),
    )


def _pictures(
    store: Store, kind: str, problem: DecisionProblem | None, kinds: dict[str, str]
) -> dict[str, list[Image]]:
    """The problem's own pictures. A run directory keeps them, because a report runs none of a user's code."""
    if problem is None and (kept := reading.text(store, PICTURES)):
        return json.loads(kept)
    drawn = _drawn(store, kind, problem, kinds)
    return {title: images for title, figures in drawn.items() if (images := [image_of(figure) for figure in figures])}


def _drawn(store: Store, kind: str, problem: DecisionProblem | None, kinds: dict[str, str]) -> dict[str, Any]:
    if store.open("scenarios.parquet") is None:
        return {}
    rows = next(pq.ParquetFile(store.open("scenarios.parquet")).iter_batches(_EXAMPLE_ROWS)).to_pandas()
    columns = (store.manifest() or {}).get("notes", {}).get("columns")
    examples = Examples([group for _, group in rows.groupby("context_id", sort=False)], kinds, columns)
    return (problem or registry.find("problem", kind).problem_type).pictures(examples)
