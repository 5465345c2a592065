"""What the results say: paired differences, solver health, and the answer in plain words."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gdro_dist.core.estimates import cvar_terms, verdict
from gdro_dist.experiments.metrics import Design, paired_difference
from gdro_dist.report.tables import number

_MOST_RESAMPLED, _MOST_PAIRS = 5000, 28


def differences(results: pd.DataFrame, baseline: str, design: Design) -> pd.DataFrame:
    """Each method's cost less the baseline's, per slice."""
    rows = []
    for name in ["all", *sorted(set(results["slice"].unique()) - {"all"})]:
        part = results if name == "all" else results[results["slice"] == name]
        for method in part["method"].unique():
            if method != baseline:
                mean, low, high = paired_difference(part, method, baseline, design=design)
                rows.append([name, method, mean, low, high, verdict(low, high)])
    return pd.DataFrame(rows, columns=["slice", "method", "difference", "95% from", "to", "verdict"])


def pairs(results: pd.DataFrame, kinds: dict[str, str], design: Design) -> pd.DataFrame:
    """Each robust method's cost less each other's, GDRO's first."""
    labels = sorted(
        (label for label, kind in kinds.items() if kind not in ("nominal", "oracle")),
        key=lambda own: kinds[own] != "gdro",
    )
    rows = [
        (*pair, *paired_difference(results, *pair, design=design))
        for pair in itertools.islice(itertools.combinations(labels, 2), _MOST_PAIRS)
    ]
    table = pd.DataFrame(rows, columns=["method", "against", "difference", "95% from", "to"])
    return table.assign(verdict=[verdict(low, high) for *_, low, high in rows])


def _against(results: pd.DataFrame, method: str, other: str, design: Design) -> str:
    mean, low, high = paired_difference(results, method, other, design=design)
    if mean == low == high == 0:
        return f"the same as {other}"
    base = results.loc[results["method"] == other, "cost"].mean()
    size = (
        f"{number(abs(mean))}{f' ({abs(mean / base):.1%})' if base else ''} {'below' if mean < 0 else 'above'} {other}"
    )
    if np.isnan(low):
        return f"{size}, on too few contexts to tell from noise"
    relation = "more than" if low > 0 or high < 0 else "within"
    ends = (f"{number(abs(end))} {'below' if end <= 0 else 'above'}" for end in sorted((low, high), reverse=mean < 0))
    return f"{size}, which is {relation} noise (95% interval: {' to '.join(ends)})"


def nominal_first(labels: Iterable[str], kinds: dict[str, str]) -> list[str]:
    """The order that settles ties: a method at radius 0 is the nominal one, and deserves no credit."""
    return sorted(labels, key=lambda label: kinds.get(label) != "nominal")


def answer(results: pd.DataFrame, kinds: dict[str, str], design: Design) -> str:
    """`kinds` maps each label to its method. The oracle knows the truth, so it does not compete."""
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
    gdro = first_of.get("gdro", best)
    if gdro not in (best, rival):
        text += f" {gdro} was {_against(results, gdro, best, design)}."
    return text


def lowest(summary: pd.DataFrame, column: str) -> str:
    ranked = summary[summary["slice"] == "all"].sort_values(column, kind="stable")
    values = ", ".join(f"{method} {value:.4g}" for method, value in zip(ranked["method"], ranked[column]))
    return f"By {column}, lowest first: {values}. "


def tail_comparison(
    results: pd.DataFrame, column: str, kinds: dict[str, str], design: Design
) -> tuple[str, str, pd.DataFrame]:
    """For a CVaR column of the summary: GDRO's label or else the best, a sentence on it, and the others less it."""
    tails = _tail_shares(results, int(column.removeprefix("cvar")) / 100)
    ranked = list(tails.groupby("method", observed=True)["cost"].mean().sort_values(kind="stable").index)
    subject = min(ranked, key=lambda label: kinds[label] != "gdro")
    rival = nominal_first((label for label in ranked if label != subject), kinds)[0]
    return subject, f"{subject} was {_against(tails, subject, rival, design)}. ", differences(tails, subject, design)


def _tail_shares(results: pd.DataFrame, level: float) -> pd.DataFrame:
    """The results with a `cost` for each context whose mean is the method's CVaR."""
    parts = []
    for _, own in results.groupby("method", sort=False, observed=True):
        costs = np.stack(own["cost_draws" if "cost_draws" in own else "cost"].tolist()).astype(float)
        parts.append(own.assign(slice="all", cost=cvar_terms(costs.ravel(), level).reshape(len(own), -1).mean(1)))
    return pd.concat(parts)


def coverage(results: pd.DataFrame) -> pd.DataFrame:
    rows, rng = [], np.random.default_rng(0)
    for method, own in results.groupby("method", sort=False, observed=True):
        room = (own["worst_case_loss"] - own["cost"]).groupby(own["block"]).sum().to_numpy()
        if len(room) <= _MOST_RESAMPLED:
            resampled = [room[rng.integers(len(room), size=len(room))].sum() >= 0 for _ in range(200)]
        else:
            resampled = [ndtr(room.mean() * len(room) ** 0.5 / (room.std() or 1e-300))]
        means = own["worst_case_loss"].mean(), own["cost"].mean()
        rows.append([method, *means, "yes" if room.sum() >= 0 else "no", np.mean(resampled), np.mean(room >= 0)])
    return pd.DataFrame(
        rows, columns=["method", "worst-case mean", "realized mean", "covers", "of resamplings", "of blocks"]
    )


def health(results: pd.DataFrame) -> pd.DataFrame:
    radius = results["radius"].where(results["radius"] > 0)
    shares = results.assign(
        used=results["divergence_upper"].fillna(results["divergence"]) / radius,
        fresh=results["fresh_divergence"] / radius,
    ).groupby("method", sort=False, observed=True)
    columns = {
        "divergence / radius, median": shares["used"].median(),
        "largest": shares["used"].max(),
        "on fresh draws, median": shares["fresh"].median(),
        "certified gap, median": shares["gap"].median(),
        "steps, median": shares["steps"].median().astype(int),
    }
    statuses = results.groupby(["method", "status"], observed=True).size().unstack(fill_value=0).rename(columns=str)
    return pd.DataFrame(columns).join(statuses).reset_index()
