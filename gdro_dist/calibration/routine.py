"""The one way in which a radius is chosen, for `gd.calibrate`, `gdro order` and `gdro tune`.

Each caller solves the radius path in its own way, and gives the costs. From there on all have the same safeguards:
seeded trials, the average of many winners, a margin against noise, and a check of the winner by cold solves.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.trials import Trial
from gdro_dist.core.errors import notice
from gdro_dist.core.estimates import block_numbers
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.draws import Draws, moments
from gdro_dist.methods.base import RobustMethod
from gdro_dist.problems.base import DecisionProblem

_FOLDS = 5
ColdSolve = Callable[[Candidate], np.ndarray]  # the realized costs of the first, or all, of the contexts
_PATH_RANGE = 1000.0  # the largest radius on the path over the smallest that is not 0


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


def radius_path(
    method: RobustMethod, problem: DecisionProblem, scale: tuple[float, float], points: int, largest: Any = None
) -> list[float]:
    """0, then a geometric ladder. A radius that is a length, not its square, needs less range."""
    largest = largest or method.largest_radius(problem, *scale) or 1.0
    span = _PATH_RANGE if method.squared_radius else _PATH_RANGE**0.4
    return [0.0, *(float(f"{radius:.3g}") for radius in np.geomspace(largest / span, largest, points))]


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


def choose_rule(validation: ValidationCosts, trials: list[Trial], name: str, solve: ColdSolve) -> Choice:
    chosen, nominal = winner(validation, trials), validation.costs[:, 0]
    costs, cold = _costs_of(chosen, validation, trials), solve(chosen)
    costs[: len(cold)] = cold
    if validation.wants_smallest:
        if not (is_met := validation.covering() is not None):
            notice(f"{shortfall(validation, name)} It is scored at that one. Raise max_radius.")
        return Choice(chosen, costs, is_met)
    if chosen.complexity and not chosen.settings and validation.objective(costs) >= validation.objective(nominal):
        notice(f"Solved exactly, {name}'s best rule is no better than radius 0, so it gets 0.")
        return Choice(Candidate(0.0), nominal)
    return Choice(chosen, costs)
