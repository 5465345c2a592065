"""Figures of a calibration: cost against radius, the chosen rule, the search's progress, and the front."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gdro_dist.core.figures import WORST, canvas, radius_axis, show_the_minimum

_MOST_GROUPS = 5


def _groups(trials: pd.DataFrame) -> pd.Series:
    """Each trial's settings that are no numbers, such as its family, where those make only a few groups."""
    settings = trials["settings"].fillna("") if "settings" in trials else pd.Series("", trials.index)
    words = settings.str.replace(r"(^|, )[^=,]+=[-+]?[\d.]+(e[-+]?\d+)?(?=,|$)", "", regex=True).str.strip(", ")
    return words if words.nunique() <= _MOST_GROUPS else pd.Series("", trials.index)


def _draw_trials(axes: Any, trials: pd.DataFrame) -> None:
    """A rule is a line from its least radius to its greatest."""
    for number, (name, rows) in enumerate(trials.groupby(_groups(trials))):
        colour, is_fixed = f"C{number + 2}", rows["radius_low"] == rows["radius_high"]
        fixed, rules, which = rows[is_fixed], rows[~is_fixed], f", {name}"[:32] if name else ""
        if len(fixed):
            axes.plot(fixed["radius_low"], fixed["objective"], ".", color=colour, label=f"trials{which}")
        if len(rules):
            ends = rules["objective"], rules["radius_low"], rules["radius_high"]
            axes.hlines(*ends, color=colour, alpha=0.5, linewidth=0.8, label=f"rules{which}")


def cost_against_radius(method: str, ladder: pd.DataFrame, trials: pd.DataFrame) -> Figure:
    """The choice stands at its own objective, since it may be a rule or have other settings than the ladder."""
    figure, axes = canvas(f"{method}: validation objective against radius")
    is_searched = "settings" in trials and trials["settings"].notna().any()
    label = "ladder, at the config's settings" if is_searched else "ladder"
    axes.plot(ladder["radius"], ladder["objective"], "-o", markersize=3, label=label)
    ended = trials[~trials["pruned"] & np.isfinite(trials["objective"]) & trials["radius_low"].notna()]
    _draw_trials(axes, ended[~ended["chosen"]])
    for (_, row), name in zip(trials[trials["chosen"]].iterrows(), _groups(trials)[trials["chosen"]]):
        radii = sorted({row["radius_low"], row["radius_high"]})
        label = f"chosen, {name}"[:32] if name else "chosen"
        axes.plot(radii, [row["objective"]] * len(radii), "-*", markersize=9, color=WORST, label=label)
    radius_axis(axes, [*ladder["radius"], *ended["radius_high"]])
    show_the_minimum(axes, np.append(ladder["objective"], ended["objective"]))
    axes.set_ylabel("validation objective")
    axes.legend()
    return figure


def calibration(curve: pd.DataFrame, trials: pd.DataFrame) -> Iterator[Figure]:
    for row in trials[trials["chosen"]].itertuples():
        yield cost_against_radius(row.method, *(frame[frame["method"] == row.method] for frame in (curve, trials)))
        if row.rule == "linear" and np.isfinite(row.anchor_low):
            figure, axes = canvas(f"{row.method}: the chosen rule")
            margin = (row.anchor_high - row.anchor_low) / 2 or 1
            risks = [row.anchor_low - margin, row.anchor_low, row.anchor_high, row.anchor_high + margin]
            axes.plot(risks, np.repeat([row.radius_low, row.radius_high], 2), color=WORST, label="rule")
            axes.set(xlabel="risk score", ylabel="radius", ylim=(0, None))
            yield figure


def search_progress(trials: pd.DataFrame, importance: dict[str, dict[str, float]]) -> Iterator[Figure]:
    for method, shares in importance.items():
        tried = trials[(trials["method"] == method) & ~trials["pruned"]]
        figure, axes = canvas(f"{method}: the trials that ran to the end")
        axes.plot(tried["trial"], tried["objective"], "o", markersize=3, label="trial")
        axes.step(tried["trial"], tried["objective"].cummin(), where="post", label="best so far")
        axes.set(xlabel="trial", ylabel="validation objective")
        axes.legend()
        yield figure
        if shares:
            figure, axes = canvas(f"{method}: the settings that mattered", 1.3 + 0.28 * len(shares))
            places = np.arange(len(shares))[::-1]
            axes.barh(places, list(shares.values()), height=0.6, label="importance")
            axes.set_yticks(places, [name.removeprefix(f"methods.{method}.")[-24:] for name in shares])
            axes.set(xlabel="share of the ranking explained", xlim=(0, 1))
            yield figure


def front_of(trials: pd.DataFrame) -> pd.DataFrame:
    """Each method's trials that no other beats in both objectives."""
    ended = trials[~trials["pruned"]].sort_values(["objective", "second_objective"]).dropna(subset="second_objective")
    best_before = ended.groupby("method")["second_objective"].cummin().groupby(ended["method"]).shift()
    return ended[~(ended["second_objective"] >= best_before)].sort_values("method", kind="stable")


def front(trials: pd.DataFrame, names: list[str]) -> Figure:
    figure, axes = canvas("The front of the two objectives")
    best, lines = front_of(trials), []
    for method, own in best.groupby("method", sort=False):
        lines += axes.step(own["objective"], own["second_objective"], "o-", where="post", markersize=4, label=method)
        rest = trials[(trials["method"] == method) & ~trials["pruned"]].drop(own.index)
        points = rest["objective"], rest["second_objective"]
        axes.plot(*points, ".", color=lines[-1].get_color(), alpha=0.3, label=f"{method}, off the front")
    for limit, values in ((axes.set_xlim, best["objective"]), (axes.set_ylim, best["second_objective"])):
        span = max(np.ptp(values), 0.02 * abs(values.min()), 1e-9)  # poor trials would hide the front
        limit(values.min() - 0.15 * span, values.max() + span)
    axes.set(xlabel=f"validation {names[0]}", ylabel=f"validation {names[1]}")
    axes.locator_params(nbins=5)
    axes.legend(lines, [name[:32] for name in best["method"].unique()])
    return figure
