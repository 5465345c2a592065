"""The driver's own time for each context, with as many tasks in flight as 2,000 CPUs would need.

The driver and Ray are real. Only the solve is not: a worker returns rows of the usual size at once, and reports the
time that GDRO would have taken, so that the driver sizes its tasks as it would on such a cluster.
"""

import tempfile
import time
from typing import Any
from unittest import mock

import pyarrow as pa
import torch

from benchmarks.common import trained
from gdro_dist.config.schema import Ray
from gdro_dist.core.datasets import Split
from gdro_dist.engine.driver import Driver, Pass
from gdro_dist.runs.store import Store

CPUS, CONTEXTS, SOLVE_SECONDS = 2000, 4_000_000, 0.02


def _answering_at_once(rows: pa.Table) -> Any:
    from gdro_dist.engine.workers import TaskResult, as_task

    def answer(references: Any, work: Any, options: Any, served: Any) -> TaskResult:
        count = len(work.contexts.ids)
        shard = options.pack([((number, True), (rows[:size], {})) for number, size in work.chunks])
        return TaskResult(shard, count, seconds={"solving": SOLVE_SECONDS * count})

    return as_task(answer, 0)


def driver_loop() -> dict[str, float]:
    experiment = trained("demo", "methods={gdro: {radius: 5.0}}", "data.truth_draws=8")
    test, job = experiment.dataset.test, experiment.job
    chunk = test.chunk(range(job.config.ray.chunk_size))
    rows = job.solve(chunk, job.draw_plan.fill(experiment.model, chunk.contexts, chunk.ids))
    rows = rows.select([name for name in rows.column_names if not rows[name].null_count and name != "cost_draws"])
    many = Split(range(CONTEXTS), torch.zeros(CONTEXTS, test.contexts.shape[1]), torch.zeros(CONTEXTS, 20))
    with tempfile.TemporaryDirectory() as scratch, Driver(Ray(), None) as driver:
        pool, work = driver.pool, Pass(job, experiment.model, many, Store.at(scratch))
        from gdro_dist.engine.actors import live_nodes
        from gdro_dist.engine.placement import Node

        pool._solve = _answering_at_once(rows)
        with (
            mock.patch("gdro_dist.engine.pool.live_nodes", lambda: [Node(live_nodes()[0].id, CPUS, 0)]),
            mock.patch.object(pool, "_look_into_silence"),
        ):
            before = time.thread_time(), time.process_time()
            driver.complete([work], "A window for 2,000 CPUs")
            loop, whole = time.thread_time() - before[0], time.process_time() - before[1]
        assert work.solved == CONTEXTS
        return {
            "tasks in flight": pool.capacity,
            "tasks": len(work.shards.store.names()),
            "loop, µs a context": 1e6 * loop / CONTEXTS,
            "with all the driver's threads": 1e6 * whole / CONTEXTS,
        }
