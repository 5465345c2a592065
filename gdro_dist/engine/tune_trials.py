"""Searches whose trials are really solved, side by side under Ray Tune.

Each method is a Tune trial, and each of its steps is a batch of Optuna's candidates, whose chunks all go to the
cluster at once. The validation draws were made beforehand, so a trial needs no generator actor.
"""

import functools
import hashlib
import json
import logging
import os
import pickle
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
from ray import tune

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.trials import STAGES, Search, Trial
from gdro_dist.core.errors import RunError
from gdro_dist.engine.tasks import as_task

_SIDE_BY_SIDE = 16  # each search is a process on the driver's node


@dataclass(frozen=True)
class RealSearch:
    label: str
    validation: ValidationCosts
    seed: int
    references: list[Any]  # the job and the model, in the object store
    chunks: list[tuple[Sequence[int], Any, Any]]  # each one's rows of the validation, and itself and its draws there
    gpus: float
    memory: int | None
    timeout: float | None
    known: dict[str, list[float]]  # the costs of stages that were solved before an interruption


def _key(candidate: Candidate, stage: int) -> str:
    return hashlib.sha256(f"{candidate!r} {stage}".encode()).hexdigest()[:24]


def _costs(
    references: list[Any], label: str, candidate: Candidate, timeout: float | None, work: Any, served: Any
) -> np.ndarray:
    from gdro_dist.engine.watchdog import Patience  # a trial has no use for torch, and starts faster without
    from gdro_dist.engine.workers import Terms, solve_served
    from gdro_dist.experiments.validation import candidate_job, cost_rows

    terms = Terms(b"", Patience(), Patience(timeout, is_endless=True))
    result = solve_served(
        references, work, terms, served, functools.partial(candidate_job, label=label, candidate=candidate)
    )
    if result.failures:
        raise RunError(f"Context {result.failures[0].context_id} failed with {result.failures[0].message}")
    return np.nan_to_num(cost_rows(result.value[0][1].to_pandas())["cost"].to_numpy(float), nan=np.inf, posinf=np.inf)


class _MethodSearch(tune.Trainable):
    def setup(self, config: dict[str, Any], searches: Any = ()) -> None:
        self.work: RealSearch = searches[config["search"]]
        # In the trial's placement group it would starve. A trial that loses a task is retried by Tune.
        self.task = as_task(_costs, self.work.gpus, memory=self.work.memory, scheduling_strategy="DEFAULT")
        self.search, self.new = Search(self.work.validation, self.work.seed, self._solve), dict[str, list[float]]()

    def _solve(self, candidates: list[Candidate], stage: int) -> list[np.ndarray]:
        work, task = self.work, self.task
        unknown = {key: each for each in candidates if (key := _key(each, stage)) not in work.known}
        chunks = work.chunks[stage::STAGES]
        tasks = {
            key: [task.remote(work.references, work.label, each, work.timeout, *c[1:]) for c in chunks]
            for key, each in unknown.items()
        }
        for key, references in tasks.items():
            costs = np.full(len(work.validation.risk), np.nan)
            for chunk, found in zip(chunks, ray.get(references)):
                costs[list(chunk[0])] = found
            work.known[key] = self.new[key] = costs.tolist()
        return [np.array(work.known[_key(each, stage)]) for each in candidates]

    def step(self) -> dict[str, Any]:
        self.new = {}
        self.search.step()
        done = self.search.is_done
        return {"done": done, "solved": json.dumps(self.new), "trials": pickle.dumps(self.search.trials * done).hex()}


class _Keep(tune.Callback):
    """Saves each batch's solves, so that an interrupted search replays them for nothing."""

    def __init__(self, stores: list[Any]) -> None:
        self.stores = stores

    def __reduce__(self) -> Any:  # Tune saves its callbacks, and a store may hold a lease
        return _Keep, ([],)

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, result: dict[str, Any], **info: Any) -> None:
        if solved := json.loads(result["solved"]):
            self.stores[trial.config["search"]].write(f"batch-{min(solved)}.json", result["solved"].encode())


def known_solves(store: Any) -> dict[str, list[float]]:
    """Format 1 kept a file per stage. A damaged file is passed over, and its stages are solved again."""
    known: dict[str, list[float]] = {}
    for name in store.names():
        try:
            found = json.loads(store.read(name) or "")
        except ValueError:
            continue
        known |= found if isinstance(found, dict) else {name.removesuffix(".json"): found}
    return known


def run_searches(searches: list[RealSearch], stores: list[Any]) -> list[list[Trial]]:
    os.environ.update(TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1", TUNE_DISABLE_SIGINT_HANDLER="1", RAY_AIR_NEW_OUTPUT="0")
    logging.getLogger("ray.tune").setLevel(logging.ERROR)
    # A trial takes no CPU, so it cannot starve its own solves, and it stays beside the driver's scratch folder.
    here = tune.PlacementGroupFactory([{f"node:{ray.util.get_node_ip_address()}": 0.001}])
    with tempfile.TemporaryDirectory(prefix="gdro-tune-") as scratch:
        results = tune.Tuner(
            tune.with_resources(tune.with_parameters(_MethodSearch, searches=searches), here),
            param_space={"search": tune.grid_search(list(range(len(searches))))},
            tune_config=tune.TuneConfig(max_concurrent_trials=_SIDE_BY_SIDE),
            run_config=tune.RunConfig(
                storage_path=scratch,
                verbose=0,
                callbacks=[_Keep(stores)],
                failure_config=tune.FailureConfig(max_failures=5),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
    ends = [result.metrics or {} for result in map(results.__getitem__, range(len(results)))]
    if results.errors or len(ends) < len(searches) or not all(end.get("done") for end in ends):
        reason = str(results.errors[0]).strip().splitlines()[-1] if results.errors else "It was interrupted."
        raise RunError(f"The search did not finish. {reason} The same command resumes it.")
    return [pickle.loads(bytes.fromhex(end["trials"])) for end in sorted(ends, key=lambda end: end["config"]["search"])]
