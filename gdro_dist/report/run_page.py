"""The chapters of a run's or a tuning's report."""

import itertools
from typing import Any

import pandas as pd

from gdro_dist.config.schema import DEFAULT_CEILING
from gdro_dist.experiments.metrics import Design
from gdro_dist.report import findings, plots, reading, search_plots
from gdro_dist.report.chapter import Chapter
from gdro_dist.report.tables import as_table, number, ranked_table, summary_tables
from gdro_dist.runs.store import Store

_COLUMNS = ["context_id", "method", "slice", "cost", "block", "worst_case_loss"]
_PAIRED = "Differences are paired by context, and are not corrected for comparing several methods."
_REALIZED = "These costs were realized on test contexts."
_EXPECTED = "No outcomes were given, so costs are expectations under the scenarios."


def run_chapters(store: Store, notes: dict[str, Any], kinds: dict[str, str]) -> tuple[list[str], list[Chapter]]:
    """The sentences that the page opens with, and its chapters."""
    summary, column = reading.csv(store, "summary.csv", ["slice", "method"]), notes.get("judged_by") or ""
    results = reading.results(store, [*_COLUMNS, "cost_draws"] if column else _COLUMNS)
    has_outcomes = notes["has_outcomes"]
    design = Design.of(store.manifest() or {})
    units = notes["block_name"] if results["block"].nunique() < results["context_id"].nunique() else "contexts"
    defined = f"{design.definition(1, units)} {_PAIRED}"
    note = _REALIZED if has_outcomes else _EXPECTED
    chapters = [
        Chapter("Results", f"{note} Lower is better.", summary_tables(summary, notes["hidden_columns"], kinds, note))
    ]
    lead = findings.lowest(summary, column) if column else ""
    if column.startswith("cvar") and len(kinds) > 1:
        subject, sentence, table = findings.tail_comparison(results, column, kinds, design)
        text = f"Each method's {column} less {subject}'s."
        chapters.append(
            Chapter(
                f"Differences in {column}",
                text,
                [ranked_table(f"Paired differences in {column}", table, defined, kinds)],
            )
        )
        lead += sentence
    answer = [
        lead
        + findings.answer(results, kinds, design, _leading_gdro(store, kinds))
        + ("" if has_outcomes else f" {note}")
    ]
    baseline = next((label for label, kind in kinds.items() if kind == "nominal"), None)
    if baseline is not None and len(kinds) > 1:
        chapters.append(_differences(results, baseline, kinds, design, defined))
    if len(pairs := findings.pairs(results, kinds, design)):
        text = "Each method's cost less another's. `gd.Run(...).compare` gives any other pair."
        chapters.append(
            Chapter("Robust methods against each other", text, [as_table("Pairs of methods", pairs, defined)])
        )
    if (choice := recommendation(store, column or "mean_cost", kinds)) is not None:
        answer = [f"{choice['why']} Its config is recommended.yaml.", f"On test, in hindsight: {answer[0]}"]
        chapters.append(_recommendation(choice, column or "mean cost"))
    if is_tuned := store.open("trials.parquet") is not None:
        chapters.append(calibration_chapter(store))
    if has_outcomes and not column and (is_tuned or summary["mean_radius"].any()):
        text = (
            "A worst case is a mean loss, and it holds only if the truth lies in the ball. It covers when it is at "
            "least the mean realized cost. The shares say how often it does, over resamplings of the test data and "
            "over single blocks."
        )
        table = findings.coverage(results)
        chapters.append(Chapter("Coverage", text, [as_table("Worst-case mean against realized mean", table)]))
    chapters += _ceilings(store)
    if levels := notes.get("levels"):
        answer.insert(0, _violations(summary, levels))
    if store.open("drift.parquet") is not None:
        text = "This is how tracking corrected the frozen model before each decision, averaged over the coordinates."
        chapters.append(Chapter("Drift", text, figures=plots.drift(store.read_table("drift.parquet").to_pandas())))
    return answer, chapters


def _violations(summary: pd.DataFrame, levels: list[float]) -> str:
    overall, sentences = summary[summary["slice"] == "all"], []
    for place, level in enumerate(levels, 1):
        rates = overall["violation" if place == 1 else f"violation_{place}"]
        listed = ", ".join(f"{rate:.1%} under {method}" for method, rate in zip(overall["method"], rates))
        name = "The constraint" if len(levels) == 1 else f"Constraint {place}"
        sentences.append(f"{name} may be broken {1 - level:.1%} of the time. On test it was broken {listed}.")
    return " ".join([*sentences, "A method that breaks it more often can cost less for that reason alone."])


def _leading_gdro(store: Store, kinds: dict[str, str]) -> str | None:
    """The GDRO row that cost least on validation."""
    rows = (store.read_json("recommendation.json") or {}).get("validation", [])
    costs = {row["method"]: row["objective"] for row in rows if kinds.get(row["method"]) == "gdro"}
    return min(costs, key=costs.__getitem__, default=None)


def _ceilings(store: Store) -> list[Chapter]:
    rows = reading.results(store, ["method", "cost", "ceiling", "under_ceiling"])
    if "ceiling" not in rows:
        return []
    level = (store.manifest() or {})["config"]["tune"].get("ceiling", DEFAULT_CEILING)
    means = rows.dropna().groupby("method", sort=False, observed=True).mean()
    table = means[["cost", "ceiling"]].add_prefix("mean_").assign(width=means["ceiling"] - means["cost"])
    table["costs under it"] = means["under_ceiling"].map("{:.1%}".format)
    text = (
        f"Each decision has a ceiling, which its realized cost should stay under {level:.0%} of the time. "
        "It comes from the method's errors on validation, and adapts to later ones where the contexts are in time "
        "order. The width is the mean ceiling less the mean cost."
    )
    return [Chapter("Cost ceilings", text, [as_table("Ceilings on test", table.reset_index())])]


def _differences(results: pd.DataFrame, baseline: str, kinds: dict[str, str], design: Design, defined: str) -> Chapter:
    table, columns = findings.differences(results, baseline, design), ("difference", "95% from", "to")
    figures = (
        plots.intervals(rows, f"Differences on {name} contexts", columns, f"cost less {baseline[:24]}'s", zero=True)
        for name, rows in table.groupby("slice", sort=False)
    )
    text = f"Each method's cost less {baseline}'s, so a negative difference is a saving."
    printed = ranked_table(f"Paired differences in cost from {baseline}", table, defined, kinds, ["slice"])
    return Chapter(f"Differences from {baseline}", text, [printed], figures, note=defined)


def recommendation(store: Store, column: str, kinds: dict[str, str]) -> dict[str, Any] | None:
    """What tuning recommended, with its test result and that of the method which turned out best."""
    choice = store.read_json("recommendation.json")
    names = [name for name in ("summary.csv", "recommended/summary.csv") if choice and store.open(name)]
    if not names:
        return None
    rows = pd.concat([reading.csv(store, name, ["slice", "method"]) for name in names]).query("slice == 'all'")
    rows = rows[rows["method"].isin([choice["label"], *(k for k, kind in kinds.items() if kind != "oracle")])]
    tested = rows.drop_duplicates("method").set_index("method")[column].dropna()
    if choice["label"] not in tested:
        return None
    chosen, best = tested[choice["label"]], tested.min()
    return choice | {
        "tested": chosen,
        "best": findings.nominal_first(tested.index[tested == best], kinds)[0],
        "best_tested": best,
        "excess": (chosen - best) / (abs(best) or 1),
    }


def _recommendation(choice: dict[str, Any], measure: str) -> Chapter:
    text = f"{choice['why']} Test data played no part in this. On test its {measure} was {number(choice['tested'])}"
    if choice["excess"]:
        text += f", which is {choice['excess']:.1%} above that of {choice['best']}, the best method in hindsight, at "
        text += f"{number(choice['best_tested'])}."
    else:
        text += ", and no method did better in hindsight."
    table = ranked_table("On validation, the simplest first", pd.DataFrame(choice["validation"]), "", {})
    return Chapter("Recommendation", text, [table])


def calibration_chapter(store: Store) -> Chapter:
    trials, curve = (store.read_table(name).to_pandas() for name in ("trials.parquet", "curve.parquet"))
    shown = trials.dropna(axis=1, how="all")
    chosen = shown[shown["chosen"]].drop(columns=["trial", "pruned", "chosen"]).dropna(axis=1, how="all")
    tables = [as_table("Calibrated rules", chosen)]
    manifest, figures = store.manifest() or {}, list[Any]()
    if "second_objective" in shown:
        kept = ["method", "trial", "rule", "radius_low", "radius_high", "settings", "objective", "second_objective"]
        tables.append(
            as_table(
                "The front: no other trial is better in both objectives", search_plots.front_of(shown).filter(kept)
            )
        )
        figures.append(search_plots.front(shown, manifest["config"]["tune"]["objective"]))
    importance = store.read_json("importance.json") or {}
    if manifest["format_version"] < 5:  # those shares were not tested against chance
        importance = dict.fromkeys(importance, {})
    progress = search_plots.search_progress(trials, importance)
    listed = shown.drop(columns=["solved_objective", "cross_validated_gain"], errors="ignore")
    return Chapter(
        "Cost against radius, and the calibrated rules",
        "The radii were chosen on validation contexts alone. A rule's radius rises from low to high as the risk score "
        "goes from one anchor to the other. A radius is the average of the winners over many reweightings of the "
        "contexts, so it is seldom the lowest trial. The objective flatters the choice; the cross-validated gain over "
        "radius 0 does not. Where the share solved is below 1, the other contexts borrowed the solved ones' moves. A "
        "setting's importance is shown only where its effect on the ranking of the trials is more than chance.",
        tables,
        itertools.chain(search_plots.calibration(curve, trials), figures, progress),
        [as_table(f"All {len(trials)} trials", listed)],
    )
