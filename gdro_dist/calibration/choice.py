"""Choosing a radius rule from validation costs. No torch here: trials import this, and must start fast."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.rules import Budget, Rule, riskiness
from gdro_dist.estimates import cvar_terms


@dataclass(frozen=True)
class Candidate:
    radius: float | Rule
    budget: Budget | None = None

    @property
    def complexity(self) -> int:
        return 2 if isinstance(self.radius, Rule) else int(self.radius > 0)


@dataclass(frozen=True)
class Landscape:
    """One method's validation costs [N, R] at each radius of its path [R]."""

    radii: np.ndarray
    costs: np.ndarray
    risk: np.ndarray  # [N]
    blocks: np.ndarray  # [N]
    settings: Criterion
    search_budget: bool = False

    @property
    def adaptive(self) -> bool:
        return self.settings.adaptive and bool(np.ptp(self.risk) > 0)

    def suggest(self, trial: Any) -> None:
        """The Optuna search space. Radii are places along the path, and anchors are quantiles of the risk."""
        trial.suggest_float("low", 0, 1)
        if trial.suggest_categorical("rule", ["fixed", "linear"][: 1 + self.adaptive]) == "linear":
            for name in ("rise", "anchor", "width"):
                trial.suggest_float(name, 0, 1)
        if self.search_budget:
            for name in ("budget_low", "budget_rise"):
                trial.suggest_float(name, 0, 1)

    def first_trials(self) -> list[dict[str, Any]]:
        """Radius 0, and fixed radii along the path, in up to half of the trials."""
        count = max(1, min(len(self.radii), self.settings.trials // 2))
        budget = {"budget_low": 1.0, "budget_rise": 0.0} if self.search_budget else {}
        return [{"rule": "fixed", "low": float(place), **budget} for place in np.linspace(0, 1, count)]

    def _radius(self, place: float) -> float:
        root = np.interp(place, np.linspace(0, 1, len(self.radii)), np.sqrt(self.radii))
        return float(f"{root**2:.4g}")

    def candidate(self, point: dict[str, Any]) -> Candidate:
        budget = None
        if self.search_budget and self.settings.budgets:
            ends = _rising(point["budget_low"], point["budget_rise"] * self.adaptive)
            low, high = np.interp(ends, [0, 1], sorted(self.settings.budgets)).round().astype(int).tolist()
            budget = Budget(low=low, high=high)
        if point["rule"] == "fixed":
            return Candidate(self._radius(point["low"]), budget)
        low_radius, high_radius = map(self._radius, _rising(point["low"], point["rise"]))
        anchors = np.quantile(self.risk, _rising(point["anchor"], point["width"])).tolist()
        return Candidate(Rule(low=low_radius, high=high_radius, anchors=tuple(anchors)), budget)

    def read(self, radius: float | Rule) -> np.ndarray:
        """Each context's cost [N] under a rule, interpolated along the path in √radius."""
        radii = (
            np.full(len(self.risk), radius)
            if not isinstance(radius, Rule)
            else radius.at(riskiness(self.risk, radius.anchors or (0, 1)))
        )
        place = np.interp(np.sqrt(radii), np.sqrt(self.radii), np.arange(len(self.radii)))
        left, rows = np.minimum(place.astype(int), len(self.radii) - 2), np.arange(len(radii))
        return self.costs[rows, left] + (place - left) * (self.costs[rows, left + 1] - self.costs[rows, left])

    def contributions(self, costs: np.ndarray) -> np.ndarray:
        """Terms [N] whose mean is the objective."""
        if self.settings.objective == "mean":
            return costs
        return cvar_terms(costs, self.settings.cvar_level)

    def objective(self, costs: np.ndarray) -> float:
        return float(np.nan_to_num(self.contributions(costs).mean(), nan=np.inf, posinf=np.inf))

    def beats(self, costs: np.ndarray, rival: np.ndarray, errors: float) -> bool:
        """Whether the paired gain exceeds this many standard errors, with whole blocks as the unit."""
        gain = self.contributions(rival) - self.contributions(costs)
        sums = np.bincount(np.unique(self.blocks, return_inverse=True)[1], gain - gain.mean())
        if len(sums) == 1:  # one block shows no spread, so its contexts stand in
            sums = gain - gain.mean()
        error = np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1)) / len(gain)
        return bool(gain.mean() > errors * self.settings.caution * error)

    def choose(self, tried: list[tuple[Candidate, np.ndarray]]) -> Candidate:
        """Start from no robustness, and take the best rule of the next kind only if it wins by more than noise.

        A fixed radius must win by one standard error. A linear rule, with four numbers to fit, needs two.
        """
        chosen, costs = Candidate(0.0), self.costs[:, 0]
        for complexity in (1, 2):
            same_kind = [pair for pair in tried if pair[0].complexity == complexity]
            if same_kind:
                best = min(same_kind, key=lambda pair: self.objective(pair[1]))
                if self.beats(best[1], costs, errors=complexity):
                    chosen, costs = best
        return chosen


def _rising(start: float, share: float) -> tuple[float, float]:
    """Two points of [0, 1] in order: `start`, and a `share` of the way from there to 1."""
    return start, min(start + share * (1 - start), 1.0)
