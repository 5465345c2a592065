"""Choosing a radius rule from validation costs."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.special import stdtrit

from gdro_dist.calibration.criterion import Criterion, Range
from gdro_dist.calibration.rules import AnyRule, Budget, OwnRule, Rule, riskiness
from gdro_dist.core.estimates import block_numbers, cvar_terms, standard_error

DEFAULT_CONFIDENCE = 0.9
_UNIT = Range(low=0, high=1)
_RESAMPLES, _FIT_POINTS = 400, 500
_ANCHOR_QUANTILES = (*np.linspace(0, 0.9, 19), 0.93, 0.96, 0.98, 0.99, 1.0)


@dataclass(frozen=True)
class Candidate:
    radius: float | AnyRule
    budget: Budget | None = None
    settings: tuple[tuple[str, Any], ...] = ()  # other keys of a config, with their values

    @property
    def complexity(self) -> int:
        return 2 if isinstance(self.radius, AnyRule) else int(self.radius > 0)


@dataclass(frozen=True)
class ValidationCosts:
    """One method's validation costs [N, R] at each radius of its path [R]."""

    radii: np.ndarray
    costs: np.ndarray
    risk: np.ndarray  # [N]
    blocks: np.ndarray  # [N]
    settings: Criterion
    search_budget: bool = False
    promised: np.ndarray | None = None  # [N, R], the worst-case loss that each solve reported
    excess: np.ndarray | None = None  # [J, N, R], realized, of each chance constraint
    levels: tuple[float, ...] = ()
    own_rule: OwnRule | None = None  # is searched in place of the linear rule

    @property
    def wants_smallest(self) -> bool:
        """The choice is the smallest radius that meets a requirement, and not the one of least cost."""
        return self.settings.judged_by == "coverage" or self.excess is not None

    @property
    def adaptive(self) -> bool:
        return (self.settings.adaptive or self.own_rule is not None) and bool(np.ptp(self.risk) > 0)

    def _rule_ranges(self) -> dict[str, Range]:
        if self.own_rule is not None:
            return {f"rule.{name}": Range(low=low, high=high) for name, (low, high) in self.own_rule.ranges.items()}
        return dict.fromkeys(("rise", "anchor", "width"), _UNIT)

    def ranges(self) -> dict[str, Range | list[Any]]:
        """The search space. Radii are places along the path, and anchors are quantiles of the risk."""
        ranges: dict[str, Range | list[Any]] = {"low": _UNIT, "rule": ["fixed"]}
        if self.adaptive:
            ranges |= {"rule": ["fixed", "own" if self.own_rule else "linear"], **self._rule_ranges()}
        return ranges | dict.fromkeys(("budget_low", "budget_rise") if self.search_budget else (), _UNIT)

    def suggest(self, trial: Any) -> Candidate:
        """From an Optuna trial. A fixed radius leaves out the parameters of the rule."""
        for name, span in self.ranges().items():
            if isinstance(span, list):
                trial.suggest_categorical(name, span)
            elif name not in self._rule_ranges() or trial.params["rule"] != "fixed":
                trial.suggest_float(name, span.low, span.high)
        return self.candidate(trial.params)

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
        if self.own_rule is not None:
            values = self.own_rule.parameters | {name: point[f"rule.{name}"] for name in self.own_rule.ranges}
            fitted = self.own_rule.model_copy(update={"parameters": values, "largest": float(self.radii[-1])})
            return Candidate(fitted, budget)
        low_radius, high_radius = map(self._radius, _rising(point["low"], point["rise"]))
        anchors = np.quantile(self.risk, _rising(point["anchor"], point["width"])).tolist()
        return Candidate(Rule(low=low_radius, high=high_radius, anchors=tuple(anchors)), budget)

    def radii_under(self, radius: float | AnyRule) -> np.ndarray:
        return radius.radii(self.risk) if isinstance(radius, AnyRule) else np.full(len(self.risk), radius)

    def read(self, radius: float | AnyRule, table: np.ndarray | None = None) -> np.ndarray:
        """Each context's cost [N] under a rule, or its entry of `table`, interpolated along the path in √radius."""
        radii, table = self.radii_under(radius), self.costs if table is None else table
        place = np.interp(np.sqrt(radii), np.sqrt(self.radii), np.arange(len(self.radii)))
        left, rows = np.minimum(place.astype(int), len(self.radii) - 2), np.arange(len(radii))
        return table[rows, left] + (place - left) * (table[rows, left + 1] - table[rows, left])

    def contributions(self, costs: np.ndarray) -> np.ndarray:
        """Terms [N] whose mean is the objective."""
        return cvar_terms(costs, self.settings.cvar_level) if self.settings.judged_by == "cvar" else costs

    def objective(self, costs: np.ndarray) -> float:
        return float(np.nan_to_num(self.contributions(costs).mean(), nan=np.inf, posinf=np.inf))

    def objective_at_rungs(self) -> np.ndarray:
        return np.array([self.objective(costs) for costs in self.costs.T])

    def standard_error(self, values: np.ndarray) -> float:
        return standard_error(values, self.blocks)

    def take(self, rows: np.ndarray) -> "ValidationCosts":
        return replace(self, costs=self.costs[rows], risk=self.risk[rows], blocks=self.blocks[rows], promised=None)

    def choose(self, tried: list[tuple[Candidate, np.ndarray]]) -> Candidate:
        """The radius or rule nearest to the average, in √radius, of the winners over many reweightings of the blocks.

        The single best trial jumps about with the noise, and this average does not. In each reweighting a fixed
        radius must beat 0, and a rule the best of those, by half of `caution` standard errors for each step in
        complexity. If 0 wins most of them, or the choice does not itself beat 0 by that margin, 0 is the choice.
        """
        tried = [(Candidate(0.0), self.costs[:, 0]), *(pair for pair in tried if np.isfinite(pair[1]).all())]
        terms = np.stack([self.contributions(costs) for _, costs in tried])
        kinds = np.array([candidate.complexity for candidate, _ in tried])
        simpler = terms[np.where(kinds < 2, terms.mean(1), np.inf).argmin()]
        errors = [self.standard_error(term - (simpler if kind == 2 else terms[0])) for term, kind in zip(terms, kinds)]
        penalty = self.settings.caution * kinds * np.array(errors) / 2
        penalty[kinds == 2] += self.settings.caution * self.standard_error(simpler - terms[0]) / 2
        block = block_numbers(self.blocks)
        weights = np.random.default_rng(0).exponential(size=(_RESAMPLES, block.max() + 1))
        sums = np.stack([np.bincount(block, term) for term in terms], 1)
        winners = (weights @ sums / (weights @ np.bincount(block))[:, None] + penalty).argmin(1)
        if (kinds[winners] == 0).mean() >= 0.5:
            return Candidate(0.0)
        votes = np.bincount(winners, minlength=len(tried)) / _RESAMPLES
        profiles = np.sqrt([self.radii_under(candidate.radius) for candidate, _ in tried])
        misfit = np.square(profiles - votes @ profiles).sum(1)
        allowed = (kinds > 0) & (kinds <= (2 if votes[kinds == 2].sum() >= 0.5 else 1))
        # Among near ties, as between budgets at one radius, the more frequent winner.
        best = int(np.where(allowed if allowed.any() else kinds > 0, misfit - 1e-9 * votes, np.inf).argmin())
        gain = terms[0] - terms[best]
        chosen = tried[best * bool(gain.mean() > self.settings.caution * self.standard_error(gain) / 2)][0]
        if not isinstance(chosen.radius, Rule):
            return chosen
        return replace(chosen, radius=self._fitted(votes @ profiles))

    def _fitted(self, roots: np.ndarray) -> Rule:
        """The rule whose √radius is nearest to roots [N]. A few dozen trials cover its four numbers too thinly."""

        order = np.argsort(self.risk, kind="stable")[np.linspace(0, len(roots) - 1, _FIT_POINTS).round().astype(int)]
        risk, roots = self.risk[order], roots[order]
        weights, fits = 1 / np.maximum(roots, 0.05 * roots.max()), []  # √ρ moves by δρ / 2√ρ
        for anchors in itertools.combinations(np.unique(np.quantile(self.risk, _ANCHOR_QUANTILES)).tolist(), 2):
            ramp = riskiness(risk, anchors)
            (low, rise), _ = nnls(np.stack([weights, weights * ramp], 1), weights * roots**2)
            fits.append((np.square(np.sqrt(low + rise * ramp) - roots).sum(), low, low + rise, anchors))
        _, low, high, anchors = min(fits)
        low, high = (float(f"{min(radius, self.radii[-1]):.4g}") for radius in (low, high))
        return Rule(low=low, high=high, anchors=anchors)

    def covering(self) -> Candidate | None:
        """The smallest radius that keeps every constraint's level, if there are any; and if the objective is
        coverage, whose mean worst-case loss is above the mean realized cost with the set confidence.
        """
        assert self.promised is not None
        quantile = stdtrit(max(block_numbers(self.blocks).max(), 1), self.settings.confidence or DEFAULT_CONFIDENCE)
        for radius in map(self._radius, np.linspace(0, 1, 16 * (len(self.radii) - 1) + 1)):
            room = self.read(radius, self.promised - self.costs)
            covers = self.settings.judged_by != "coverage" or room.mean() >= quantile * self.standard_error(room)
            tables = () if self.excess is None else self.excess
            rates = ((self.read(radius, excess) > 0).mean() for excess in tables)
            if covers and all(rate <= 1 - level + 1e-9 for rate, level in zip(rates, self.levels)):
                return Candidate(radius)
        return None


def _rising(start: float, share: float) -> tuple[float, float]:
    """Two points of [0, 1] in order: `start`, and a `share` of the way from there to 1."""
    return start, min(start + share * (1 - start), 1.0)
