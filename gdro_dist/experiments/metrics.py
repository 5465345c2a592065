"""Summaries of result rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gdro_dist.core.estimates import TAILS, cvar, mean_interval
from gdro_dist.experiments.rows import BOOKKEEPING
from gdro_dist.kinds import registry
from gdro_dist.problems.base import Metric

_POOLED_COSTS = 20_000_000
REGRET = {"regret": Metric(headline=True)}  # cost less the oracle's, where the data has a true law


def metrics_of(columns: list[str], declared: Mapping[str, Metric]) -> dict[str, Metric]:
    """The metrics among a result table's columns, the declared ones first. The others are averaged."""
    known = {name: metric for name, metric in (REGRET | dict(declared)).items() if name in columns}
    return known | {name: Metric() for name in columns if name not in {*BOOKKEEPING, *known, "cost"}}


def cost_draws(table: pa.Table) -> np.ndarray:
    """[N, K]: each row's realized costs, of which there are several where it has several outcomes."""
    costs = pc.list_flatten(table["cost_draws"]) if "cost_draws" in table.column_names else table["cost"]
    return costs.to_numpy().reshape(len(table), -1)


class Summary:
    """A row per slice and method, from tables that arrive one at a time. Only the costs are kept, for their tails.

    Where contexts have several cost draws, the tails pool them; in a run of very many `rows`, only the first few.
    """

    def __init__(self, metrics: dict[str, Metric], rows: int) -> None:
        self.metrics, self._draws = metrics, max(1, _POOLED_COSTS // max(rows, 1))
        self._parts: dict[tuple[str, str], list[dict[str, Any]]] = {}

    def add(self, table: pa.Table) -> None:
        names = ["cost", "radius", *self.metrics]
        columns = {name: table[name].to_numpy().astype(float, copy=False) for name in names}
        converged, costs = pc.equal(table["status"], "converged").to_numpy(), cost_draws(table)[:, : self._draws]
        keys = table.select(["slice", "method"]).to_pandas(strings_to_categorical=True)
        groups = keys.groupby(["slice", "method"], observed=True).indices
        for key, rows in sorted(groups.items(), key=lambda group: group[1][0]):
            part = {name: self._partial(name, values[rows]) for name, values in columns.items()}
            extra = {"contexts": len(rows), "converged": converged[rows].sum(), "cost_draws": costs[rows].ravel()}
            self._parts.setdefault(key, []).append(part | extra)

    def _partial(self, name: str, values: np.ndarray) -> float:
        total = self.metrics[name].total if name in self.metrics else "mean"
        return getattr(values, "sum" if total == "mean" else total)()

    def _row(self, parts: list[dict[str, Any]]) -> dict[str, Any]:
        count, costs = sum(part["contexts"] for part in parts), np.concatenate([part["cost_draws"] for part in parts])

        def total(name: str) -> float:
            metric, values = self.metrics.get(name, Metric()), np.array([part[name] for part in parts])
            return float(values.sum() / count) if metric.total == "mean" else metric.of(values)

        row = {"contexts": count, "mean_cost": total("cost")}
        row |= {name: total(name) for name, metric in self.metrics.items() if metric.headline}
        quantiles = [float(np.quantile(costs, level)) for level in (0.9, 0.95)]
        row |= zip(TAILS, [*quantiles, cvar(costs, 0.9), cvar(costs, 0.95)], strict=True)
        row |= {name: total(name) for name, metric in self.metrics.items() if not metric.headline}
        return row | {"mean_radius": total("radius"), "converged": int(sum(part["converged"] for part in parts))}

    def frame(self) -> pd.DataFrame:
        methods, table = list(dict.fromkeys(method for _, method in self._parts)), []
        for name in ["all", *sorted({name for name, _ in self._parts} - {"all"})]:
            for method in methods:
                keys = [key for key in self._parts if key[1] == method and name in ("all", key[0])]
                if parts := [part for key in keys for part in self._parts[key]]:
                    table.append({"slice": name, "method": method} | self._row(parts))
        return pd.DataFrame(table)


def across_seeds(summaries: pd.DataFrame, keys: list[str], share_data: bool) -> pd.DataFrame:
    """Each column's mean over the seeds."""
    groups = summaries.drop(columns=["cell", "seed"]).groupby([*keys, "slice", "method"], sort=False)
    table = groups.mean()
    table.insert(0, "seeds", groups.size())
    table["contexts"] = groups["contexts"].agg("max" if share_data else "sum")
    return table.reset_index()


@dataclass(frozen=True)
class Design:
    """How a study's rows depend on each other."""

    is_ordered: bool = False  # in time
    is_crossed: bool = True  # all seeds see the same test data

    @classmethod
    def of(cls, manifest: dict[str, Any]) -> "Design":
        """Formats before 4 recorded neither, so there the kind of data tells."""
        data = registry.find("data", manifest["config"]["data"]["kind"])
        is_crossed = manifest.get("seeds_share_data", "path" in data.model_fields)
        return cls(manifest.get("notes", {}).get("in_time_order", data.has_dates), is_crossed)

    def interval(self, values: pd.Series, rows: pd.DataFrame) -> tuple[float, float]:
        seeds = rows["seed"].to_numpy() if "seed" in rows else None
        return mean_interval(values.to_numpy(float), rows["block"].to_numpy(), seeds, **vars(self))

    def definition(self, seeds: int, units: str = "contexts") -> str:
        """What every interval of a report means, for its caption. `units` are the blocks of contexts."""
        text = "Intervals are 95% confidence intervals for the mean"
        if seeds > 1 and not self.is_crossed:
            return f"{text} over new seeds and contexts. Each of the {seeds} seeds had contexts of its own."
        resampled = f"runs of consecutive {units}" if self.is_ordered else units
        if seeds > 1:
            return (
                f"{text} over new seeds and contexts. They resample {resampled}, and add the spread of {seeds} seeds."
            )
        return f"{text} over new contexts, for this one seed. They resample {resampled}."


def _interval(rows: pd.DataFrame, name: str, metric: Metric, design: Design) -> tuple[float, float]:
    """Of a metric's total in one seed. That of a share lies between 0 and 1."""
    rows = rows.dropna(subset=name)
    if rows.empty or metric.total not in ("mean", "sum"):
        return np.nan, np.nan
    ends = np.array(design.interval(rows[name], rows))
    if name not in ("cost", *REGRET) and rows[name].between(0, 1).all():
        ends = ends.clip(0, 1)
    low, high = ends * (len(rows) / rows["seed"].nunique() if metric.total == "sum" else 1)
    return low, high


def with_intervals(
    summary: pd.DataFrame, results: pd.DataFrame, keys: list[str], metrics: Mapping[str, Metric], design: Design
) -> pd.DataFrame:
    """A sweep's summary, with the ends of each of these metrics' intervals beside it.

    A mean is taken again over all the seeds' contexts, as its interval is, since a slice's size may vary by seed.
    """
    groups = results.groupby([*keys, "method"], sort=False, observed=True).indices
    groups = {group if keys else (group,): rows for group, rows in groups.items()}
    for name, metric in metrics.items():
        ends, means, column = [], [], "mean_cost" if name == "cost" else name
        for *group, part in summary[[*keys, "method", "slice"]].itertuples(index=False):
            rows = results.iloc[groups.get(tuple(group), [])]
            rows = rows if part == "all" else rows[rows["slice"] == part]
            ends.append(_interval(rows, name, metric, design))
            means.append(rows[name].astype(float).mean())
        if metric.total == "mean":
            summary = summary.assign(**{column: means})
        summary = summary.drop(columns=[f"{column}_low", f"{column}_high"], errors="ignore")
        for offset, (end, values) in enumerate(zip(("low", "high"), zip(*ends)), 1):
            summary.insert(list(summary).index(column) + offset, f"{column}_{end}", values)
    return summary


def paired_difference(
    results: pd.DataFrame, method: str, baseline: str, column: str = "cost", design: Design | None = None
) -> tuple[float, float, float]:
    """The mean of method − baseline over their shared contexts and seeds, and its 95% interval."""
    keys = [key for key in ("seed", "context_id", "block") if key in results]
    ours, other = (results.loc[results["method"] == name, [*keys, column]] for name in (method, baseline))
    pairs = ours.merge(other, on=keys, suffixes=("", "_other")).dropna()
    if pairs.empty:
        return np.nan, np.nan, np.nan
    difference = pairs[column] - pairs[f"{column}_other"]
    return float(difference.mean()), *(design or Design()).interval(difference, pairs)
