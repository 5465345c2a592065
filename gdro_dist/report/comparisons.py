"""What a sweep's results say. Methods are compared only on one problem and one set of data, and seed by seed."""

import numpy as np
import pandas as pd

from gdro_dist.core.estimates import verdict
from gdro_dist.experiments.metrics import Design, paired_difference
from gdro_dist.report.findings import nominal_first
from gdro_dist.report.tables import number

_LISTED_SETTINGS = 6


def setting_keys(keys: list[str]) -> list[str]:
    """The swept keys that change the problem or the data. Costs on either side of one cannot be compared."""
    return [key for key in keys if key.partition(".")[0] in ("problem", "data")]


def described(row: pd.Series, keys: list[str]) -> str:
    return ", ".join(f"{key}={row[key]:g}" if isinstance(row[key], float) else f"{key}={row[key]}" for key in keys)


def baseline_of(kinds: dict[str, str]) -> str:
    return nominal_first((label for label, kind in kinds.items() if kind != "oracle"), kinds)[0]


def paired(results: pd.DataFrame, keys: list[str], baseline: str, design: Design, column: str = "cost") -> pd.DataFrame:
    """A row per value of the keys and method: its mean, and its change from the baseline's with a 95% interval.

    Changes are shares of the baseline's mean. They are NaN where the baseline has no result in the same cells.
    """
    rows = []
    for values, cells in results.groupby(keys, sort=False, observed=True) if keys else [((), results)]:
        size = abs(cells.loc[cells["method"] == baseline, column].mean()) or np.nan
        for method, own in cells.groupby("method", sort=False, observed=True):
            change = np.array(paired_difference(cells, method, baseline, column, design)) / size
            rows.append((*values, method, own["seed"].nunique(), own[column].mean(), *change))
    found = pd.DataFrame(rows, columns=[*keys, "method", "seeds", "mean", "change", "low", "high"])
    found["verdict"] = list(map(verdict, found["low"], found["high"]))
    found.loc[(found["change"] == 0) & (found["high"] == 0), "verdict"] = "the same"
    return found.astype({"method": str})


def as_percentages(table: pd.DataFrame, baseline: str) -> pd.DataFrame:
    shares = table[["change", "low", "high"]].map(lambda share: "-" if np.isnan(share) else f"{share:+.1%}")
    names = {"change": f"against {baseline}", "low": "95% from", "high": "to"}
    return table.assign(**shares).rename(columns=names)


def _side(share: float) -> str:
    return f"{abs(share):.1%} {'below' if share <= 0 else 'above'}"


def _sentence(best: pd.Series, settings: list[str], others: list[str], baseline: str) -> str:
    opening = f"At {described(best, settings)}, " if settings else ""
    own = [key for key in others if not key.startswith("methods.") or key.split(".")[1] == best["method"]]
    text = f"{opening}{best['method']}{f' with {described(best, own)}' if own else ''} had the lowest mean cost, "
    text += f"{number(best['mean'])} over {best['seeds']} seed{'s' * (best['seeds'] != 1)}"
    if best["method"] == baseline or np.isnan(best["change"]):
        return f"{text}."
    text += f". That is {_side(best['change'])} {baseline}"
    if np.isnan(best["low"]):
        return f"{text}, on too few contexts to tell from noise."
    relation = "more than" if best["verdict"] in ("better", "worse") else "within"
    interval = f"{_side(best['high'])} to {_side(best['low'])}"
    return f"{text}, which is {relation} noise (95% interval: {interval})."


def winners(table: pd.DataFrame, settings: list[str], kinds: dict[str, str]) -> pd.DataFrame:
    """Of `paired`'s rows, the lowest at each setting. A tie goes to the nominal method."""
    rows = table[table["method"].map(kinds) != "oracle"].dropna(subset="mean")
    rows = rows.assign(tie=rows["method"].map(kinds) != "nominal").sort_values(["mean", "tie"], kind="stable")
    return (rows.drop_duplicates(settings) if settings else rows[:1]).drop(columns="tie").sort_index()


def sweep_answer(results: pd.DataFrame, keys: list[str], kinds: dict[str, str], design: Design) -> list[str]:
    """A verdict for each setting of the problem and the data; or a count, where there are many."""
    if set(kinds.values()) == {"oracle"}:
        return ["No method but the oracle has a result."]
    baseline, settings = baseline_of(kinds), setting_keys(keys)
    best = winners(paired(results, keys, baseline, design), settings, kinds)
    others = [key for key in keys if key not in settings]
    if len(best) <= _LISTED_SETTINGS:
        return [_sentence(row, settings, others, baseline) for _, row in best.iterrows()]
    counts = ", ".join(f"{method} in {count}" for method, count in best["method"].value_counts().items())
    clear = int((best["verdict"] == "better").sum())
    return [
        f"There are {len(best)} settings of the problem and the data. The lowest mean cost was that of {counts}.",
        f"In {clear} of them it was below {baseline} by more than noise. Each has its row below.",
    ]
