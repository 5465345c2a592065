"""One method's search, as Ray Tune trials that Optuna proposes.

Trials run one after another from a seed, so a search repeats exactly, whatever the cluster's size.
"""

import hashlib
import json
import logging
import os
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import ray
from ray import tune

from gdro_dist.calibration.choice import Candidate, Landscape
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.errors import RunError
from gdro_dist.runs.store import Store

Solver = Callable[[Candidate, int], np.ndarray]  # validation costs [N] of one stage, NaN outside it
STAGES = 3


def _key(candidate: Candidate, stage: int) -> str:
    return hashlib.sha256(f"{candidate!r} {stage}".encode()).hexdigest()[:24] + ".json"


class _Trial(tune.Trainable):
    """Reads the path in one step; or solves the validation contexts in stages, between which it may be pruned."""

    def setup(self, config: dict[str, Any], **shared: Any) -> None:
        self.landscape, self.solver, self.known = shared["landscape"], shared["solver"], shared["known"]
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.candidate, self.stage = self.landscape.candidate(new_config), 0
        self.costs = np.full(len(self.landscape.risk), np.nan)
        return True

    def step(self) -> dict[str, Any]:
        if self.solver is None:
            return {"objective": self.landscape.objective(self.landscape.read(self.candidate.radius)), "done": True}
        key = _key(self.candidate, self.stage)
        if key not in self.known:
            self.known[key] = self.solver(self.candidate, self.stage).tolist()
        self.costs, self.stage = np.fmax(self.costs, self.known[key]), self.stage + 1
        seen = self.costs[~np.isnan(self.costs)]
        objective = self.landscape.objective(seen)
        return {"objective": objective, "done": self.stage == STAGES, "key": key, "costs": json.dumps(self.known[key])}


class _KeepSolves(tune.Callback):
    """Saves each stage that was really solved, so that an interrupted search replays it for nothing."""

    def __init__(self, store: Store, known: dict[str, Any]) -> None:
        self.store, self.known = store, known

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, result: dict[str, Any], **info: Any) -> None:
        if "key" in result and result["key"] not in self.known:
            self.store.write(result["key"], result["costs"].encode())
            self.known[result["key"]] = json.loads(result["costs"])


def search(
    landscape: Landscape, solver: Solver | None, settings: Criterion, seed: int, store: Store
) -> list[tuple[Candidate, float, np.ndarray | None]]:
    """Each trial's candidate, objective and validation costs; a pruned trial has no costs."""
    import optuna
    from ray.tune.schedulers import ASHAScheduler
    from ray.tune.search.optuna import OptunaSearch

    os.environ.update(TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1", TUNE_DISABLE_SIGINT_HANDLER="1", RAY_AIR_NEW_OUTPUT="0")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    logging.getLogger("ray.tune").setLevel(logging.ERROR)
    known = {name: json.loads(store.read(name) or "") for name in store.names()}
    trial = tune.with_parameters(_Trial, landscape=landscape, solver=solver, known=known)
    # A trial takes no CPU, so it cannot starve its own solves, and it stays beside the driver's scratch folder.
    here = {f"node:{ray.util.get_node_ip_address()}": 0.001}
    with tempfile.TemporaryDirectory(prefix="gdro-tune-") as scratch:
        results = tune.Tuner(
            tune.with_resources(trial, tune.PlacementGroupFactory([here])),
            tune_config=tune.TuneConfig(
                metric="objective",
                mode="min",
                search_alg=OptunaSearch(landscape.suggest, "objective", "min", landscape.first_trials(), seed=seed),
                scheduler=solver and ASHAScheduler(max_t=STAGES + 1, reduction_factor=2),
                num_samples=settings.trials,
                max_concurrent_trials=1,
                reuse_actors=True,
            ),
            run_config=tune.RunConfig(
                storage_path=scratch,
                verbose=0,
                callbacks=[_KeepSolves(store, known)],
                failure_config=tune.FailureConfig(max_failures=2),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
    if results.errors or len(results) < settings.trials:
        reason = str(results.errors[0]).strip().splitlines()[-1] if results.errors else "It was interrupted."
        raise RunError(f"The search did not finish. {reason} The same command resumes it.")
    found = []
    for result in map(results.__getitem__, range(len(results))):
        assert result.config is not None and result.metrics is not None
        candidate = landscape.candidate(result.config)
        if solver is None:
            costs = landscape.read(candidate.radius)
        elif result.metrics["training_iteration"] == STAGES:
            costs = np.fmax.reduce([known[_key(candidate, stage)] for stage in range(STAGES)])
        else:
            costs = None
        found.append((candidate, result.metrics["objective"], costs))
    return found
