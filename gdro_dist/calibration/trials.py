"""One method's search: Optuna's trials in seeded batches, so that any number of workers gives the same rule."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import optuna

from gdro_dist.calibration.choice import Candidate, ValidationCosts

BATCH, STAGES = 8, 3
# For each candidate, the validation costs [N] of one stage's contexts, and NaN for the others.
Solver = Callable[[list[Candidate], int], list[np.ndarray]]


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    objective: float
    costs: np.ndarray | None  # [N]; None if it was pruned


class Search:
    """Without a solver, a trial reads its costs off the radius path."""

    def __init__(self, validation: ValidationCosts, seed: int, solver: Solver | None = None) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.validation, self.solver = validation, solver
        self.study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        for point in validation.first_trials():
            self.study.enqueue_trial(point)
        self.trials: list[Trial] = []
        self.by_stage: list[list[float]] = [[] for _ in range(STAGES)]

    @property
    def is_done(self) -> bool:
        return len(self.trials) >= self.validation.settings.trials

    def step(self) -> None:
        asked = [self.study.ask() for _ in range(min(BATCH, self.validation.settings.trials - len(self.trials)))]
        candidates = [self.validation.suggest(trial) for trial in asked]
        if self.solver is None:
            read = [self.validation.read(candidate.radius) for candidate in candidates]
            found = [Trial(each, self.validation.objective(costs), costs) for each, costs in zip(candidates, read)]
        else:
            found = self._solved(candidates, self.solver)
        for trial, result in zip(asked, found):
            if result.costs is None:
                self.study.tell(trial, state=optuna.trial.TrialState.PRUNED)
            else:
                self.study.tell(trial, result.objective)
        self.trials += found

    def _solved(self, candidates: list[Candidate], solver: Solver) -> list[Trial]:
        """Stage by stage. A candidate goes on only if it is in the better half of all that reached its stage."""
        costs = np.full((len(candidates), len(self.validation.risk)), np.nan)
        objectives, alive = np.zeros(len(candidates)), list(range(len(candidates)))
        for stage in range(STAGES):
            for index, found in zip(alive, solver([candidates[index] for index in alive], stage)):
                costs[index] = np.fmax(costs[index], found)
                objectives[index] = self.validation.objective(costs[index][~np.isnan(costs[index])])
                self.by_stage[stage].append(objectives[index])
            if stage < STAGES - 1:
                alive = [index for index in alive if objectives[index] <= np.median(self.by_stage[stage])]
        return [
            Trial(candidate, float(objectives[index]), costs[index] if index in alive else None)
            for index, candidate in enumerate(candidates)
        ]


def search(validation: ValidationCosts, seed: int) -> list[Trial]:
    """All of a search along the path. The smallest radius that will do needs none: that reads the path's own radii."""
    if validation.wants_smallest:
        pairs = zip(validation.radii.tolist(), validation.costs.T)
        return [Trial(Candidate(radius), validation.objective(costs), costs) for radius, costs in pairs]
    running = Search(validation, seed)
    while not running.is_done:
        running.step()
    return running.trials
