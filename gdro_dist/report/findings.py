"""What the results of a run or a sweep say: paired differences, solver health, and the answer in plain words."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gdro_dist.core.estimates import cvar_terms, verdict
from gdro_dist.experiments.metrics import Design, paired_difference
from gdro_dist.report.tables import number

_MOST_RESAMPLED, _MOST_PAIRS = 5000, 28
_LISTED_SETTINGS = 6


def slices(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """All the rows, and then each slice's."""
    names = sorted(set(results["slice"].unique()) - {"all"})
    return {"all": results} | {name: results[results["slice"] == name] for name in names}


def _judged(labels: list[str], rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    """Rows of labels and a paired difference, each with its verdict."""
    table = pd.DataFrame(rows, columns=[*labels, "difference", "95% from", "to"])
    return table.assign(verdict=[verdict(low, high) for *_, low, high in rows])


def differences(results: pd.DataFrame, baseline: str, design: Design) -> pd.DataFrame:
    """Each method's mean cost, and that less the baseline's, per slice. The baseline's own row comes first."""
    rows = []
    for name, part in slices(results).items():
        means = part.groupby("method", sort=False, observed=True)["cost"].mean()
        for method in sorted(means.index, key=lambda label: label != baseline):
            rows.append((name, method, means[method], *paired_difference(part, method, baseline, design=design)))
    table = _judged(["slice", "method", "mean"], rows)
    table.loc[table["method"] == baseline, ["95% from", "to", "verdict"]] = np.nan, np.nan, "baseline"
    return table


def pairs(results: pd.DataFrame, kinds: dict[str, str], design: Design) -> pd.DataFrame:
    """Each robust method's cost less each other's, GDRO's first."""
    robust = (label for label, kind in kinds.items() if kind not in ("nominal", "oracle"))
    combinations = itertools.combinations(sorted(robust, key=lambda label: kinds[label] != "gdro"), 2)
    compared = itertools.islice(combinations, _MOST_PAIRS)
    rows = [(*pair, *paired_difference(results, *pair, design=design)) for pair in compared]
    return _judged(["method", "against"], rows)


def _against(results: pd.DataFrame, method: str, other: str, design: Design) -> str:
    mean, low, high = paired_difference(results, method, other, design=design)
    if mean == low == high == 0:
        return f"the same as {other}"
    base = results.loc[results["method"] == other, "cost"].mean()
    share = f" ({abs(mean / base):.1%})" if base else ""
    size = f"{number(abs(mean))}{share} {'below' if mean < 0 else 'above'} {other}"
    if np.isnan(low):
        return f"{size}, on too few contexts to tell from noise"
    relation = "more than" if low > 0 or high < 0 else "within"
    ends = (f"{number(abs(end))} {'below' if end <= 0 else 'above'}" for end in sorted((low, high), reverse=mean < 0))
    return f"{size}, which is {relation} noise (95% interval: {' to '.join(ends)})"


def nominal_first(labels: Iterable[str], kinds: dict[str, str]) -> list[str]:
    """The order that settles ties: a method at radius 0 is the nominal one, and deserves no credit."""
    return sorted(labels, key=lambda label: kinds.get(label) != "nominal")


def answer(results: pd.DataFrame, kinds: dict[str, str], design: Design, leading: str | None = None) -> str:
    """`kinds` maps each label to its method. The oracle knows the truth, so it does not compete.

    GDRO is set against the best of the other methods. Of several GDRO rows that is the `leading` one, or the first.
    """
    means = results.groupby("method", sort=False, observed=True)["cost"].mean().dropna()
    means = pd.Series({label: mean for label, mean in means.items() if kinds[label] != "oracle"}, dtype=float)
    if means.empty:
        return "No method but the oracle has a result."
    means = means[nominal_first(means.index, kinds)].sort_values(kind="stable")
    best, first_of = means.index[0], {kinds[label]: label for label in reversed(kinds) if label in means}
    count = results["context_id"].nunique()
    text = f"{best} had the lowest mean cost over {count} test contexts, {number(means.iloc[0])}"
    rival = first_of.get("nominal", best)
    rival = rival if rival != best or len(means) == 1 else means.index[1]
    text += "." if rival == best else f": {_against(results, best, rival, design)}."
    gdro = leading if leading in means else first_of.get("gdro")
    baseline = next((label for label in means.index if kinds[label] != "gdro"), None)
    if gdro is not None and baseline is not None and {gdro, baseline} != {best, rival}:
        text += f" Against the best baseline, {gdro} was {_against(results, gdro, baseline, design)}."
    return text


def lowest(summary: pd.DataFrame, column: str) -> str:
    ranked = summary[summary["slice"] == "all"].sort_values(column, kind="stable")
    values = ", ".join(f"{method} {value:.4g}" for method, value in zip(ranked["method"], ranked[column]))
    return f"By {column}, lowest first: {values}. "


def tail_comparison(
    results: pd.DataFrame, column: str, kinds: dict[str, str], design: Design
) -> tuple[str, str, pd.DataFrame]:
    """For a CVaR column of the summary: GDRO's label or else the best, a sentence on it, and the others less it."""
    tails = results.assign(slice="all", cost=terms(results, column))
    ranked = list(tails.groupby("method", observed=True)["cost"].mean().sort_values(kind="stable").index)
    subject = min(ranked, key=lambda label: kinds[label] != "gdro")
    rival = nominal_first((label for label in ranked if label != subject), kinds)[0]
    return subject, f"{subject} was {_against(tails, subject, rival, design)}. ", differences(tails, subject, design)


def realized_costs(rows: pd.DataFrame) -> np.ndarray:
    """[N, K], where each row has K outcomes."""
    costs = rows["cost_draws" if "cost_draws" in rows else "cost"]
    return np.stack(costs.tolist()).astype(float).reshape(len(rows), -1)


def terms(results: pd.DataFrame, column: str) -> pd.Series:
    """A value for each row, whose mean over a method's rows is that column of the summary."""
    if not column.startswith("cvar"):
        return results[column]
    values, level = np.full(len(results), np.nan), int(column.removeprefix("cvar")) / 100
    for rows in results.groupby("method", observed=True).indices.values():
        values[rows] = cvar_terms(realized_costs(results.iloc[rows]), level).mean(1)
    return pd.Series(values, results.index)


def coverage(results: pd.DataFrame) -> pd.DataFrame:
    rows, rng = [], np.random.default_rng(0)
    for method, part in results.groupby("method", sort=False, observed=True):
        room = (part["worst_case_loss"] - part["cost"]).groupby(part["block"]).sum().to_numpy()
        if len(room) <= _MOST_RESAMPLED:
            resampled = [room[rng.integers(len(room), size=len(room))].sum() >= 0 for _ in range(200)]
        else:
            resampled = [ndtr(room.mean() * len(room) ** 0.5 / (room.std() or 1e-300))]
        means = part["worst_case_loss"].mean(), part["cost"].mean()
        rows.append([method, *means, "yes" if room.sum() >= 0 else "no", np.mean(resampled), np.mean(room >= 0)])
    columns = ["method", "worst-case mean", "realized mean", "covers", "of resamplings", "of blocks"]
    return pd.DataFrame(rows, columns=columns)


def health(results: pd.DataFrame) -> pd.DataFrame:
    radius = results["radius"].where(results["radius"] > 0)
    used, fresh = results["divergence_upper"].fillna(results["divergence"]), results["fresh_divergence"]
    shares = results.assign(used=used / radius, fresh=fresh / radius).groupby("method", sort=False, observed=True)
    columns = {
        "divergence / radius, median": shares["used"].median(),
        "largest": shares["used"].max(),
        "on fresh draws, median": shares["fresh"].median(),
        "certified gap, median": shares["gap"].median(),
        "steps, median": shares["steps"].median().astype(int),
    }
    statuses = results.groupby(["method", "status"], observed=True).size().unstack(fill_value=0).rename(columns=str)
    return pd.DataFrame(columns).join(statuses).reset_index()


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
        for method, part in cells.groupby("method", sort=False, observed=True):
            change = np.array(paired_difference(cells, method, baseline, column, design)) / size
            rows.append((*values, method, part["seed"].nunique(), part[column].mean(), *change))
    table = pd.DataFrame(rows, columns=[*keys, "method", "seeds", "mean", "change", "low", "high"])
    table["verdict"] = list(map(verdict, table["low"], table["high"]))
    table.loc[(table["change"] == 0) & (table["high"] == 0), "verdict"] = "the same"
    table.loc[table["method"] == baseline, ["low", "high", "verdict"]] = np.nan, np.nan, "baseline"
    return table.astype({"method": str})


def as_percentages(table: pd.DataFrame, baseline: str) -> pd.DataFrame:
    shares = table[["change", "low", "high"]].map(lambda share: "-" if np.isnan(share) else f"{share:+.1%}")
    names = {"change": f"against {baseline}", "low": "95% from", "high": "to"}
    return table.assign(**shares).rename(columns=names)


def _side(share: float) -> str:
    return f"{abs(share):.1%} {'below' if share <= 0 else 'above'}"


def _sentence(best: pd.Series, settings: list[str], others: list[str], baseline: str) -> str:
    opening = f"At {described(best, settings)}, " if settings else ""
    varied = [key for key in others if not key.startswith("methods.") or key.split(".")[1] == best["method"]]
    text = f"{opening}{best['method']}{f' with {described(best, varied)}' if varied else ''} had the lowest mean cost, "
    text += f"{number(best['mean'])} over {best['seeds']} seed{'' if best['seeds'] == 1 else 's'}"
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
