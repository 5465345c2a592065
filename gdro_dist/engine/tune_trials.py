"""A search whose trials really solve, under Ray Tune.

One Tune trial is one setting. It reports after each stage of the validation contexts, and the scheduler stops it if it
is in the worse half. A batch of trials goes through each stage together, so no choice depends on timing. The solves go
through the driver's pool, with its retries and its shards, so a search that was killed replays them for nothing.
"""

import json
import logging
import math
import os
import time
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import ray
from ray import tune
from ray.experimental import internal_kv
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from gdro_dist.calibration.choice import Candidate
from gdro_dist.calibration.trials import BATCH, Search, Trial

SolveStage = Callable[[list[Candidate], int], list[Trial]]  # each one's result on all the stages up to this one
_POLL_SECONDS = 0.02


def _trial(prefix: str) -> type:
    """The class travels by value, so a trial's process imports none of this package, and starts quickly."""

    class Setting(tune.Trainable):
        def step(self) -> dict[str, Any]:
            while (report := internal_kv._internal_kv_get(f"{prefix}{self.trial_id}/{self.iteration}")) is None:
                time.sleep(_POLL_SECONDS)
            return json.loads(report)

        def reset_config(self, new_config: dict[str, Any]) -> bool:
            return True

    return Setting


class _Batches(Searcher):
    """Optuna's next batch is asked for once the last has ended."""

    def __init__(self, search: Search, solve: SolveStage, stages: int, stops_early: bool) -> None:
        super().__init__(metric="objective", mode="min")
        self.search, self.solve, self.stages, self.stops_early = search, solve, stages, stops_early
        self.prefix, self.stage = f"gdro/tune/{uuid.uuid4().hex}/", 0
        self.asked: list[tuple[Any, Candidate]] = []
        self.results: dict[str, Trial] = {}  # of this batch, by Tune's id
        self.running: set[str] = set()
        self.awaited: set[str] = set()  # those whose last report the scheduler has not yet seen

    def __getstate__(self) -> dict[str, Any]:  # Tune saves its searcher, but the shards are this search's memory
        return {}

    def save(self, checkpoint_path: str) -> None: ...

    def suggest(self, trial_id: str) -> Any:
        if not self.asked:
            if self.search.is_done:
                return Searcher.FINISHED
            self.asked, self.stage = self.search.ask(), 0
        if len(self.results) == len(self.asked):
            return None
        asked, candidate = self.asked[len(self.results)]
        self.results[trial_id] = Trial(candidate, float("nan"), None, share=0.0)
        self.running.add(trial_id)
        return dict(asked.params)

    def advance(self) -> None:
        """Solve the next stage for all the trials that are still running, and hand each its report."""
        if self.awaited or not self.running or len(self.results) < len(self.asked):
            return
        names = [name for name in self.results if name in self.running]
        results = self.solve([self.results[name].candidate for name in names], self.stage)
        cutoff = self.search.cutoff(self.stage, [trial.objective for trial in results if trial.error is None])
        is_last = self.stage == self.stages - 1
        for name, result in zip(names, results):
            self.results[name] = result if is_last else replace(result, costs=None)
            figures = {"share_solved": result.share, "cutoff": cutoff}
            report: dict[str, Any] = {key: value if math.isfinite(value) else None for key, value in figures.items()}
            report |= {"objective": result.objective, "error": result.error, "is_over": is_last or bool(result.error)}
            report["is_poor"] = bool(self.stops_early and result.objective > cutoff)
            internal_kv._internal_kv_put(f"{self.prefix}{name}/{self.stage}", json.dumps(report))
        self.awaited, self.stage = set(names), self.stage + 1

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        self.running.discard(trial_id)
        self.awaited.discard(trial_id)
        if not self.running and len(self.results) == len(self.asked):
            for (asked, _), outcome in zip(self.asked, self.results.values()):
                self.search.tell(asked, outcome)
            self.asked, self.results = [], {}


class _Halving(FIFOScheduler):
    def __init__(self, batches: _Batches) -> None:
        super().__init__()
        self.batches = batches

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        if result["is_over"] or result["is_poor"]:
            return self.STOP
        self.batches.awaited.discard(trial.trial_id)
        return self.CONTINUE


class _Solving(tune.Callback):
    def __init__(self, batches: _Batches) -> None:
        self.batches = batches

    def on_step_begin(self, iteration: int, trials: Any, **info: Any) -> None:
        self.batches.advance()


def run_search(search: Search, solve: SolveStage, stages: int, stops_early: bool, folder: str, name: str) -> None:
    """Fill `search` with its trials. Tune's own record of them goes into folder/name."""
    os.environ.update(TUNE_DISABLE_SIGINT_HANDLER="1", RAY_AIR_NEW_OUTPUT="0", TUNE_MAX_PENDING_TRIALS_PG=str(BATCH))
    logging.getLogger("ray.tune").setLevel(logging.ERROR)
    batches = _Batches(search, solve, stages, stops_early)
    # A trial takes no CPU, so it cannot starve its own solves, and it stays beside the driver's folder.
    here = tune.PlacementGroupFactory([{f"node:{ray.util.get_node_ip_address()}": 0.001}])
    searching = tune.TuneConfig(search_alg=batches, scheduler=_Halving(batches), num_samples=-1, reuse_actors=True)
    running = tune.RunConfig(
        name=name,
        storage_path=folder,
        verbose=0,
        callbacks=[_Solving(batches)],
        failure_config=tune.FailureConfig(max_failures=BATCH),
        checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
    )
    try:
        tune.Tuner(tune.with_resources(_trial(batches.prefix), here), tune_config=searching, run_config=running).fit()
    finally:
        internal_kv._internal_kv_del(batches.prefix, del_by_prefix=True)
