"""The generator actors, and a bounded stream of chunks through them and the solve tasks."""

import itertools
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import ray

from gdro_dist.config.schema import Ray
from gdro_dist.data.splits import Chunk
from gdro_dist.engine.workers import GeneratorActor, Reply, solve_chunk
from gdro_dist.errors import RunError, notice
from gdro_dist.experiments.job import DrawPlan

_CPUS_PER_ACTOR = 16
_IN_FLIGHT_PER_CPU = 3
_RESUBMISSIONS = 2


@dataclass(frozen=True)
class Request:
    tag: Any
    references: list[Any]  # the model and the job, in the object store
    draw_plan: DrawPlan
    chunk: Chunk
    attempts: int = 0


class Pool:
    def __init__(self, settings: Ray) -> None:
        self.settings = settings
        self._start_actors()

    def _start_actors(self) -> None:
        resources, settings = ray.cluster_resources(), self.settings
        gpus = resources.get("GPU", 0)
        if settings.generator_gpus is None:  # when solves want GPUs too, the actors must leave them room
            self.share = float(gpus >= 1) * (1 - settings.solver_gpus)
        else:
            self.share = settings.generator_gpus
        if self.share > gpus or settings.solver_gpus > gpus:
            notice(
                "The config asks for a GPU and the cluster has none yet. The run waits for the autoscaler to add one."
            )
        wanted = 1 + int(resources.get("CPU", 1)) // _CPUS_PER_ACTOR
        count = settings.generator_actors or max(1, min(wanted, int(gpus)) if self.share else wanted)
        names = [f"gdro-generator-{uuid.uuid4().hex[:8]}" for _ in range(count)]
        self.actors = [GeneratorActor.options(num_gpus=self.share, name=name).remote() for name in names]  # type: ignore[attr-defined]

    def close(self) -> None:
        for actor in self.actors:
            ray.kill(actor)

    def _replace_stranded_actors(self) -> None:
        """Actors that took GPUs only because they were there must not wait for ever once the GPUs are gone."""
        if self.settings.generator_gpus is None and self.share * len(self.actors) > ray.cluster_resources().get(
            "GPU", 0
        ):
            notice("The cluster lost a GPU node, so the generators were moved.")
            self.close()
            self._start_actors()

    def _submit(self, request: Request, turn: int) -> Any:
        actor, chunk = self.actors[turn % len(self.actors)], request.chunk
        served = actor.serve.remote(request.references[:1], request.draw_plan, chunk.ids, chunk.contexts)
        # DEFAULT scheduling takes a task out of a Tune trial's placement group, where it would starve.
        task = solve_chunk.options(num_gpus=self.settings.solver_gpus, scheduling_strategy="DEFAULT")
        return task.remote(request.references, chunk, served)

    def stream(self, requests: Iterable[Request]) -> Iterator[tuple[Request, Reply]]:
        """Replies in the order that they finish. Requests are drawn only as room opens for them."""
        waiting, turns, capacity = iter(requests), itertools.count(), 0
        flying: dict[Any, Request] = {}
        try:
            for wakes in itertools.count():
                if wakes % 32 == 0:  # the cluster may have grown
                    capacity = _IN_FLIGHT_PER_CPU * max(1, int(ray.cluster_resources().get("CPU", 1)))
                for request in itertools.islice(waiting, max(0, capacity - len(flying))):
                    flying[self._submit(request, next(turns))] = request
                if not flying:
                    return
                ready, _ = ray.wait(list(flying), timeout=3)
                if not ready:
                    self._replace_stranded_actors()
                    continue
                request = flying.pop(ready[0])
                try:
                    reply = ray.get(ready[0])
                except ray.exceptions.RayError as error:
                    if request.attempts < _RESUBMISSIONS:
                        flying[self._submit(request, next(turns))] = replace(request, attempts=request.attempts + 1)
                        continue
                    raise RunError(
                        f"The chunk of contexts {request.chunk.ids[0]} to {request.chunk.ids[-1]} was lost again and "
                        f"again: {error} Finished chunks are kept; the same command resumes."
                    ) from None
                yield request, reply
        finally:
            for reference in flying if ray.is_initialized() else ():
                ray.cancel(reference)
