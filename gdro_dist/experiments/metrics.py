"""Summaries of result rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gdro_dist.core.estimates import TAILS, cvar, half_width, mean_interval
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


def across_seeds(summaries: pd.DataFrame, keys: list[str], headlines: list[str], share_data: bool) -> pd.DataFrame:
    """Each metric's mean over the seeds, and Student's 95% interval for the cost and the `headlines`."""
    groups = summaries.drop(columns=["cell", "seed"]).groupby([*keys, "slice", "method"], sort=False)
    table, seeds = groups.mean(), groups.size()
    table.insert(0, "seeds", seeds)
    table["contexts"] = groups["contexts"].agg("max" if share_data else "sum")
    for metric in [name for name in dict.fromkeys(["mean_cost", *REGRET, *headlines]) if name in table]:
        half = half_width(groups[metric].sem(), seeds)
        place = table.columns.get_loc(metric)
        table.insert(place + 1, f"{metric}_low", table[metric] - half)
        table.insert(place + 2, f"{metric}_high", table[metric] + half)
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
