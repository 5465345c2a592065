"""The one way in which a radius is chosen, for `gd.calibrate`, `gdro order` and `gdro tune`.

A `Calibrator` says which radii it wants solved, and its caller solves them in its own way. From there on all have the
same safeguards: a ladder that grows, seeded trials, the average of many winners, a margin against noise,
cross-validation, and a check of the winner by fresh solves.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.ladder import finer_rungs, further_rungs, is_still_falling
from gdro_dist.calibration.trials import Trial, search
from gdro_dist.core.errors import notice
from gdro_dist.core.estimates import block_numbers
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.draws import Draws, moments
from gdro_dist.methods.base import RobustMethod

_FOLDS = 5
_MOST_GROWTHS = 10


def error_and_variance(pairs: Iterable[tuple[Draws, Any]], scale: Any = None) -> tuple[float, float]:
    """The model's mean squared error and its own variance, over (draws, outcomes) pairs, in a ball's units."""
    errors, variances = [], []
    for draws, outcomes in pairs:
        center, spread = (moment.cpu() for moment in moments(draws.scenarios, draws.weights))
        if isinstance(scale, str):  # a coordinate that the model holds constant has no error in such units
            unit: Tensor | float = torch.where(draws.varying_spread()[1].cpu(), spread, torch.inf)
        else:
            unit = 1.0 if scale is None else as_floats(scale, "scale")
        unit = unit.mean(0) if isinstance(unit, Tensor) and unit.ndim == 2 else unit
        unit = unit.masked_fill(unit == 0, torch.inf) if isinstance(unit, Tensor) else unit
        misses = (outcomes.reshape(len(center), -1, center.shape[2]) - center) / unit
        errors += misses.square().sum(2).mean(1).tolist()
        variances += (spread / unit).square().sum((1, 2)).tolist()
    return float(np.nanmean(errors)), float(np.mean(variances))


def filled_in(outcomes: Any, draws: Draws) -> Tensor:
    """Outcomes [B, D], with the model's mean for any that is missing."""
    return torch.where(outcomes.isnan(), draws.center[:, 0].to(outcomes), outcomes)


@dataclass(frozen=True)
class Choice:
    candidate: Candidate
    costs: np.ndarray  # [N], realized on validation
    is_met: bool = True  # else no radius on the path met the requirement


def winner(validation: ValidationCosts, trials: list[Trial]) -> Candidate:
    if validation.wants_smallest:
        return validation.covering() or Candidate(float(validation.radii[-1]))
    finished = [(trial.candidate, trial.costs) for trial in trials if trial.costs is not None]
    if any(candidate.settings for candidate, _ in finished):  # such trials have no average, so the best one stands
        return min(finished, key=lambda pair: validation.objective(pair[1]))[0]
    return validation.choose(finished)


def _costs_of(candidate: Candidate, validation: ValidationCosts, trials: list[Trial]) -> np.ndarray:
    solved = (trial.costs for trial in trials if trial.candidate == candidate and trial.costs is not None)
    return next(solved).copy() if candidate.settings else validation.read(candidate.radius)


def cross_validated_gain(validation: ValidationCosts, trials: list[Trial]) -> float:
    """What the choice saves on radius 0, where each run of blocks is scored by a choice that was made without it."""
    block = block_numbers(validation.blocks)
    folds, costs = block * _FOLDS // (block.max() + 1), validation.costs[:, 0].copy()
    if validation.wants_smallest or block.max() < _FOLDS:
        return np.nan
    for held in (folds == fold for fold in range(_FOLDS)):
        others = [replace(trial, costs=trial.costs[~held]) for trial in trials if trial.costs is not None]
        costs[held] = _costs_of(winner(validation.take(~held), others), validation, trials)[held]
    return validation.objective(validation.costs[:, 0]) - validation.objective(costs)


def shortfall(validation: ValidationCosts, name: str) -> str:
    wanted = "covers the realized cost" if validation.excess is None else "keeps the constraints' levels"
    return f"No radius of {name} up to {validation.radii[-1]:g} {wanted}."


@dataclass
class Calibrator:
    """One method's calibration. `wanted` are the radii to solve next, and none once the ladder is long enough."""

    name: str
    method: RobustMethod
    wanted: list[float]
    seed: int
    can_grow: bool = True
    trials: list[Trial] = field(default_factory=list)
    table: ValidationCosts = field(init=False)
    _growths: int = 0

    def climb(self, table: ValidationCosts, second: ValidationCosts | None = None) -> None:
        """With the costs at all the rungs so far; and those of a second objective, if there is one."""
        self.table, self.wanted = table, []
        if self._growths < _MOST_GROWTHS:
            further = further_rungs(table, self.method) if self.can_grow else []
            self.wanted, self._growths = further or finer_rungs(table), self._growths + 1
        if self.wanted:
            return
        if table.own_rule is not None:
            table.own_rule.check(table.risk)
        self.trials = search(table, self.seed)
        if second is not None:
            read = [second.objective(second.read(trial.candidate.radius)) for trial in self.trials]
            self.trials = [replace(trial, second=value) for trial, value in zip(self.trials, read)]

    @property
    def winner(self) -> Candidate:
        return winner(self.table, self.trials)

    def costs_of(self, candidate: Candidate) -> np.ndarray:
        return _costs_of(candidate, self.table, self.trials)

    def choice(self, fresh: np.ndarray) -> Choice:
        """The winner, if its `fresh` costs [N] bear it out. Those are NaN where it was not solved again."""
        table, chosen, nominal = self.table, self.winner, self.table.costs[:, 0]
        costs = np.where(np.isnan(fresh), self.costs_of(chosen), fresh)
        if table.wants_smallest:
            if not (is_met := table.covering() is not None):
                notice(f"{shortfall(table, self.name)} It is scored at that one. Raise max_radius.")
            return Choice(chosen, costs, is_met)
        if not (chosen.complexity or chosen.settings):
            return Choice(chosen, costs)
        if table.objective(costs) >= table.objective(nominal):
            notice(f"Solved exactly, {self.name}'s best setting is no better than radius 0, so it gets 0.")
            return Choice(Candidate(0.0), nominal)
        if cross_validated_gain(table, self.trials) < 0:
            notice(f"By cross-validation, choosing a radius for {self.name} costs more than it saves, so it gets 0.")
            return Choice(Candidate(0.0), nominal)
        if is_still_falling(table):
            notice(f"The cost of {self.name} still falls at its last radius, {table.radii[-1]:g}. Raise max_radius.")
        return Choice(chosen, costs)

    def climbed(self, solve: Callable[[list[float]], ValidationCosts]) -> "Calibrator":
        """For a caller with one calibration. solve(radii) gives the costs at those and at all earlier ones."""
        while self.wanted:
            self.climb(solve(self.wanted))
        return self
