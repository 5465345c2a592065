"""Trials of a calibration, and Optuna's search among those that can be read off the ladder."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.criterion import Range

_BATCH = 8  # trials that are asked for before any is told


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    objective: float
    costs: np.ndarray | None  # [N]; None if it was stopped or failed
    second: float = np.nan  # objective, where there are two
    error: str | None = None
    share: float = 1.0  # of the validation contexts, which it has solved
    point: dict[str, Any] | None = None  # its parameters


def search(validation: ValidationCosts, seed: int) -> list[Trial]:
    """Along the ladder. The smallest radius that will do needs no search: that reads the rungs."""
    if validation.wants_smallest:
        pairs = zip(validation.radii.tolist(), validation.costs.T)
        return [Trial(Candidate(radius), validation.objective(costs), costs) for radius, costs in pairs]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, trials = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)), list[Trial]()
    for point in validation.first_trials():
        study.enqueue_trial(point)
    while (left := validation.settings.trials - len(trials)) > 0:
        batch = [study.ask() for _ in range(min(_BATCH, left))]
        for asked, candidate in [(asked, validation.suggest(asked)) for asked in batch]:
            costs = validation.read(candidate.radius)
            trials.append(Trial(candidate, validation.objective(costs), costs, point=dict(asked.params)))
            study.tell(asked, trials[-1].objective)
    return trials


def _distribution(span: Range | list[Any]) -> BaseDistribution:
    if isinstance(span, list):
        return CategoricalDistribution(span)
    if span.integer:
        return IntDistribution(int(span.low), int(span.high), log=span.log)
    return FloatDistribution(span.low, span.high, log=span.log)


def as_study(trials: list[Trial], ranges: dict[str, Range | list[Any]], names: list[str]) -> optuna.Study:
    """With these names for its objectives. A trial that was stopped early is pruned, and has no value."""
    study = optuna.create_study(directions=["minimize"] * len(names))
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        study.set_metric_names(names)
    for trial in trials:
        point, values = trial.point or {}, [trial.objective, trial.second][: len(names)]
        state = TrialState.FAIL if trial.error or np.isnan(values).any() else TrialState.COMPLETE
        state = TrialState.PRUNED if trial.costs is None and not trial.error else state
        notes = {"radius": str(trial.candidate.radius)} | ({"error": trial.error} if trial.error else {})
        made = optuna.trial.create_trial(
            state=state,
            values=values if state is TrialState.COMPLETE else None,
            params=point,
            distributions={key: _distribution(ranges[key]) for key in point},
            user_attrs=notes,
        )
        study.add_trial(made)
    return study
