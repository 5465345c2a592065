"""One method's search: Optuna's trials in seeded batches, so that any number of workers gives the same choice."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import optuna
from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances
from optuna.trial import TrialState

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.criterion import Range

BATCH = 8
STAGE_ENDS = (1 / 8, 1 / 4, 1 / 2, 1.0)  # the shares of the validation blocks after which a trial reports
Space = dict[str, Range | list[Any]]


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    objective: float
    costs: np.ndarray | None  # [N]; None if it was stopped or failed
    second: float = np.nan  # objective, where there are two
    error: str | None = None
    share: float = 1.0  # of the validation contexts, which it has solved


class Search:
    """Over the radius rule; or with a `space`, over those keys of a config, from the ladder's choice `start`."""

    def __init__(
        self, validation: ValidationCosts, seed: int, space: Space | None = None, start: Candidate | None = None
    ) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.validation, self.space, self.start = validation, space, start or Candidate(0.0)
        directions: list[Any] = ["minimize"] * (len(validation.settings.objectives) if space else 1)
        self.study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed), directions=directions)
        for point in validation.first_trials() if space is None else [self._seed(space)]:
            self.study.enqueue_trial(point)
        self.trials: list[Trial] = []
        self._by_stage: list[list[float]] = [[] for _ in STAGE_ENDS]

    def _seed(self, space: Space) -> dict[str, Any]:
        radius = float(self.validation.radii_under(self.start.radius).mean())
        ranges = {key: span for key, span in space.items() if key.endswith(".radius") and isinstance(span, Range)}
        return {key: float(np.clip(radius, span.low, span.high)) for key, span in ranges.items()}

    @property
    def is_done(self) -> bool:
        return len(self.trials) >= self.validation.settings.trials

    def ask(self) -> list[tuple[optuna.Trial, Candidate]]:
        asked = [self.study.ask() for _ in range(min(BATCH, self.validation.settings.trials - len(self.trials)))]
        if self.space is None:
            return [(trial, self.validation.suggest(trial)) for trial in asked]
        settings = [tuple((key, _suggest(trial, key, span)) for key, span in self.space.items()) for trial in asked]
        return [(trial, replace(self.start, settings=values)) for trial, values in zip(asked, settings)]

    def cutoff(self, stage: int, objectives: list[float]) -> float:
        """A trial goes on only if it is in the better half of all that have reached this stage, these included."""
        self._by_stage[stage] += objectives
        return float(np.median(self._by_stage[stage])) if self._by_stage[stage] else np.inf

    def tell(self, asked: optuna.Trial, result: Trial) -> None:
        if result.error is not None:
            asked.set_user_attr("error", result.error)
            self.study.tell(asked, state=TrialState.FAIL)
        elif result.costs is None:
            self.study.tell(asked, state=TrialState.PRUNED)
        else:
            self.study.tell(asked, [result.objective, result.second][: len(self.study.directions)])
        self.trials.append(result)

    def importance(self) -> dict[str, float]:
        """Each setting's share of the objective's variation among the better trials; empty if too few ended."""
        try:
            with warnings.catch_warnings(action="ignore"):  # Optuna asks whether a lower target is better, as it is
                evaluator = PedAnovaImportanceEvaluator()
                shares = get_param_importances(self.study, evaluator=evaluator, target=lambda trial: trial.values[0])
        except (ValueError, RuntimeError, AssertionError):
            return {}
        return {name: float(share) for name, share in shares.items()}


def _suggest(trial: optuna.Trial, key: str, values: Range | list[Any]) -> Any:
    if isinstance(values, list):  # Optuna stores only plain values, so others go by their text
        plain = [value if value is None or isinstance(value, int | float | str) else str(value) for value in values]
        return values[plain.index(trial.suggest_categorical(key, plain))]
    suggest: Any = trial.suggest_int if values.integer else trial.suggest_float
    return suggest(key, *values.ends, log=values.log)


def search(validation: ValidationCosts, seed: int) -> list[Trial]:
    """All of a search along the ladder. The smallest radius that will do needs none: that reads the rungs."""
    if validation.wants_smallest:
        pairs = zip(validation.radii.tolist(), validation.costs.T)
        return [Trial(Candidate(radius), validation.objective(costs), costs) for radius, costs in pairs]
    running = Search(validation, seed)
    while not running.is_done:
        for asked, candidate in running.ask():
            costs = validation.read(candidate.radius)
            running.tell(asked, Trial(candidate, validation.objective(costs), costs))
    return running.trials
