"""Summaries of result rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gdro_dist.estimates import block_interval, cvar, half_width
from gdro_dist.experiments.rows import BOOKKEEPING
from gdro_dist.problems.base import Metric

REGRET = {"regret": Metric(headline=True)}  # cost less the oracle's, where the data has a true law


def metrics_of(columns: list[str], declared: Mapping[str, Metric]) -> dict[str, Metric]:
    """The metrics among a result table's columns, the declared ones first. The others are averaged."""
    known = {name: metric for name, metric in (REGRET | dict(declared)).items() if name in columns}
    return known | {name: Metric() for name in columns if name not in {*BOOKKEEPING, *known, "cost"}}


def summarize(results: pd.DataFrame, metrics: dict[str, Metric]) -> pd.DataFrame:
    """A row per slice and method. Tail metrics pool the cost draws, where contexts have several."""

    def totals(rows: pd.DataFrame, headline: bool) -> dict[str, float]:
        chosen = {name: metric for name, metric in metrics.items() if metric.headline == headline}
        return {name: metric.of(rows[name].to_numpy()) for name, metric in chosen.items()}

    table = []
    for name in ["all", *sorted(set(results["slice"]) - {"all"})]:
        part = results if name == "all" else results[results["slice"] == name]
        for method, own in part.groupby("method", sort=False, observed=True):
            costs = np.concatenate(own["cost_draws"].tolist()) if "cost_draws" in own else own["cost"].to_numpy()
            row = {"slice": name, "method": method, "contexts": len(own), "mean_cost": own["cost"].mean(skipna=False)}
            row |= totals(own, headline=True)
            row |= {f"q{level}": float(np.quantile(costs, level / 100)) for level in (90, 95)}
            row |= {f"cvar{level}": cvar(costs, level / 100) for level in (90, 95)}
            row |= totals(own, headline=False)
            table.append(
                row | {"mean_radius": own["radius"].mean(), "converged": int((own["status"] == "converged").sum())}
            )
    return pd.DataFrame(table)


def across_seeds(summaries: pd.DataFrame, keys: list[str], headlines: list[str]) -> pd.DataFrame:
    """Each metric's mean over the seeds, and Student's 95% interval for the cost and the `headlines`."""
    groups = summaries.drop(columns=["cell", "seed"]).groupby([*keys, "slice", "method"], sort=False)
    table, seeds = groups.mean(), groups.size()
    table.insert(0, "seeds", seeds)
    table["contexts"] = groups["contexts"].sum()
    for metric in [name for name in dict.fromkeys(["mean_cost", *REGRET, *headlines]) if name in table]:
        half = half_width(groups[metric].sem(), seeds)
        place = table.columns.get_loc(metric)
        table.insert(place + 1, f"{metric}_low", table[metric] - half)
        table.insert(place + 2, f"{metric}_high", table[metric] + half)
    return table.reset_index()


def paired_difference(
    results: pd.DataFrame, method: str, baseline: str, column: str = "cost"
) -> tuple[float, float, float]:
    """The mean of method − baseline over their shared contexts, and its 95% interval."""
    own, other = (results[results["method"] == name].set_index("context_id") for name in (method, baseline))
    difference = (own[column] - other[column]).dropna()
    if difference.empty:
        return np.nan, np.nan, np.nan
    low, high = block_interval(difference.to_numpy(), own["block"].loc[difference.index].to_numpy())
    return float(difference.mean()), low, high
