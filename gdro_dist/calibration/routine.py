"""The one way in which a radius is chosen, for `gd.calibrate`, `gdro order` and `gdro tune`.

Each caller solves the radius path in its own way, and gives the costs. From there on all have the same safeguards:
seeded trials, the average of many winners, a margin against noise, and a check of the winner by cold solves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.trials import Trial
from gdro_dist.core.errors import notice

ColdSolve = Callable[[Candidate], np.ndarray]  # the realized costs of the first, or all, of the contexts


@dataclass(frozen=True)
class Choice:
    candidate: Candidate
    costs: np.ndarray  # [N], realized on validation
    is_met: bool = True  # else no radius on the path met the requirement


def winner(validation: ValidationCosts, trials: list[Trial]) -> Candidate:
    if validation.wants_smallest:
        return validation.covering() or Candidate(float(validation.radii[-1]))
    return validation.choose([(trial.candidate, trial.costs) for trial in trials if trial.costs is not None])


def choose_rule(validation: ValidationCosts, trials: list[Trial], name: str, solve: ColdSolve) -> Choice:
    chosen, nominal = winner(validation, trials), validation.costs[:, 0]
    costs, cold = validation.read(chosen.radius), solve(chosen)
    costs[: len(cold)] = cold
    if validation.wants_smallest:
        if not (is_met := validation.covering() is not None):
            wanted = "covers the realized cost" if validation.excess is None else "keeps the constraints' levels"
            notice(
                f"No radius of {name} up to {validation.radii[-1]:g} {wanted}, so it gets that one. Raise max_radius."
            )
        return Choice(chosen, costs, is_met)
    if chosen.complexity and validation.objective(costs) >= validation.objective(nominal):
        notice(f"Solved exactly, {name}'s best rule is no better than radius 0, so it gets 0.")
        return Choice(Candidate(0.0), nominal)
    return Choice(chosen, costs)
