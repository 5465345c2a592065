"""Our results beside the paper's, and a verdict on each of its claims, from the sweeps of `gdro reproduce`."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from gdro_dist.core.files import csv_bytes
from gdro_dist.experiments.metrics import Design, paired_difference
from gdro_dist.report import reading
from gdro_dist.report.chapter import Chapter
from gdro_dist.report.findings import realized_costs, terms
from gdro_dist.report.page import PICTURES, write_page
from gdro_dist.report.tables import as_table, number
from gdro_dist.runs.store import Store

_PAIRED = "Each difference is paired, and has a 95% confidence interval as in its study's own table."
_LEAST_BLOCKS = 4  # with fewer, blocks that happen to agree give a narrow interval


def _estimate(rows: pd.DataFrame, column: str, design: Design) -> tuple[float, ...]:
    """With its 95% interval. A quantile's comes from that of the share of costs below it (Woodruff, 1952)."""
    if column[0] != "q":
        values = terms(rows, column)
        interval = design.interval(values, rows)
        return float(values.mean()), *(np.clip(interval, 0, 1) if values.isin((0, 1)).all() else interval)
    costs, level = realized_costs(rows), int(column[1:]) / 100
    shares = design.interval(pd.Series((costs <= np.quantile(costs, level)).mean(1)), rows)
    return tuple(np.quantile(costs, np.clip(share, 0, 1)) if share == share else np.nan for share in (level, *shares))


def _figures(results: pd.DataFrame, paper: dict[str, Any], design: Design) -> pd.DataFrame:
    rows = []
    for name, published in paper["figures"].items():
        part = results if name == "all" else results[results["slice"] == name]
        for method, scored in part.groupby("method", sort=False, observed=True):
            for column, theirs in zip(paper["columns"], published.get(method, [np.nan] * len(paper["columns"]))):
                rows.append((name, method, column, *_estimate(scored, column, design), theirs))
    return pd.DataFrame(rows, columns=["slice", "method", "column", "ours", "low", "high", "paper"])


def _side_by_side(figures: pd.DataFrame, times: dict[str, float]) -> pd.DataFrame:
    """Under each of our rows stands the paper's, if it has one."""
    cells = []
    for row in figures.to_dict("records"):
        ours = f"{number(row['ours'])} ({number(row['low'])} to {number(row['high'])})"
        cells.append((row["method"], row["column"], ours))
        if not np.isnan(row["paper"]):
            cells.append((f"{row['method']}, in the paper", row["column"], f"{row['paper']:g}"))
    frame = pd.DataFrame(cells, columns=["method", "column", "cell"])
    table = frame.pivot_table("cell", "method", "column", "first", sort=False).reset_index()
    return table.assign(**{"ms a context": table["method"].map(times).astype(float)})


def _claims(results: pd.DataFrame, paper: dict[str, Any], design: Design) -> pd.DataFrame:
    rows = []
    for claim in paper["claims"]:
        part = results if claim["slice"] == "all" else results[results["slice"] == claim["slice"]]
        part, sign = part.assign(term=terms(part, claim["column"])), -1 if claim.get("higher") else 1
        published, place = paper["figures"][claim["slice"]], paper["columns"].index(claim["column"])
        for rival in claim["rivals"]:
            mean, low, high = paired_difference(part, "gdro", rival, "term", design)
            least, most = sorted((sign * low, sign * high))
            verdict = "reproduced" if most < 0 else "not reproduced" if least > 0 else "within noise"
            if np.isnan(low) or part["block"].nunique() < _LEAST_BLOCKS:
                verdict = "too few to tell"
            where = "" if claim["slice"] == "all" else f" on {claim['slice']} contexts"
            text = f"GDRO is {'above' if sign < 0 else 'below'} {rival} in {claim['column'].replace('_', ' ')}{where}"
            theirs = float(published["gdro"][place] - published[rival][place])
            rows.append((paper["title"], text, verdict, theirs, mean, low, high))
    return pd.DataFrame(rows, columns=["study", "claim", "verdict", "paper's difference", "ours", "95% from", "to"])


def write_reproduction(store: Store, studies: list[str], is_quick: bool) -> list[str]:
    """report.html, tables.tex, claims.csv and a CSV for each study. Returns the sentences that the page opens with.

    A quick run is too small to support a verdict, so it has none.
    """
    papers = yaml.safe_load(Path(__file__).with_name("paper.yaml").read_text("utf-8"))
    chapters, claims, answer, choices = [], [], [], [("All", text) for text in papers["everywhere"]]
    for name in studies:
        sweep, paper = store.child(name), papers[name]
        results, design = sweep.read_table("results.parquet").to_pandas(), Design.of(sweep.manifest() or {})
        figures, times = _figures(results, paper, design), reading.milliseconds(sweep)
        store.write(f"{name}.csv", csv_bytes(figures))
        choices += [(paper["title"], text) for text in paper["choices"]]
        size = f"{results['context_id'].nunique()} test contexts and {results['seed'].nunique()} seed(s)"
        size += f", in {results['block'].nunique()} scenes" if name == "navigation" else ""
        answer.append(f"{paper['title']}, on {size}.")
        if not is_quick:
            claims.append(_claims(results, paper, design))
            counts = ", ".join(f"{count} {verdict}" for verdict, count in claims[-1]["verdict"].value_counts().items())
            answer[-1] += f" Of the paper's claims: {counts}."
        defined = design.definition(results["seed"].nunique(), reading.notes_of(sweep.manifest() or {})["block_name"])
        parts = figures.groupby("slice", sort=False)
        tables = [
            as_table(f"{paper['title']}, {part} contexts", _side_by_side(rows, times), defined) for part, rows in parts
        ]
        text = f"Each of our figures has its 95% interval, over {size}. The rows that the paper lacks are ours."
        folder = reading.csv(sweep, "cells.csv", ["folder"])["folder"][0]
        scenes = json.loads(reading.text(sweep, f"cells/{folder}/{PICTURES}") or "{}").get("Scenes", [])
        chapters.append(Chapter(paper["title"], text, tables, drawn=scenes))
    if is_quick:
        answer.append("This was a quick run, with smaller models, fewer contexts and fewer steps. It tests no claim.")
    else:
        store.write("claims.csv", csv_bytes(pd.concat(claims)))
        text = "A claim is reproduced if the whole interval of our paired difference lies on its side of 0."
        chapters.insert(
            0, Chapter("The paper's claims", text, [as_table("GDRO less its rival", pd.concat(claims), _PAIRED)])
        )
    table = as_table("Our choices", pd.DataFrame(choices, columns=["study", "choice"]))
    chapters.append(Chapter("Where the paper is silent", "These are the points on which we had to choose.", [table]))
    manifest = {"command": "reproduce", "versions": (store.child(studies[0]).manifest() or {})["versions"]}
    settings = "\n---\n".join(reading.config_text(store, f"{name}/config.yaml") for name in studies)
    write_page(store, chapters, name="The paper", manifest=manifest, answer=answer, config=settings)
    return answer
