"""The generator actors, which follow the cluster, and a bounded stream of chunks through them and the solve tasks."""

import collections
import itertools
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray.autoscaler.sdk import request_resources
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gdro_dist.config.schema import Ray
from gdro_dist.datasets import Chunk
from gdro_dist.engine.placement import Node, Seat, demand, seats
from gdro_dist.engine.workers import GeneratorActor, TaskResult, solve_chunk
from gdro_dist.errors import InputError, RunError, notice
from gdro_dist.experiments.job import DrawPlan

_IN_FLIGHT_PER_CPU = 3
_RESUBMISSIONS = 2
_SURVEY_SECONDS = 1.0


@dataclass(frozen=True)
class Request:
    tag: Any
    model: Any  # in the object store
    references: list[Any] | None  # what a solve needs from there; None asks for the draws alone
    draw_plan: DrawPlan
    chunk: Chunk
    attempts: int = 0


@dataclass(frozen=True)
class _Flight:
    request: Request
    seat: Seat
    actor: Any


def live_nodes() -> list[Node]:
    alive = sorted((node for node in ray.nodes() if node["Alive"]), key=lambda node: node["NodeID"])
    return [Node(node["NodeID"], node["Resources"].get("CPU", 0), node["Resources"].get("GPU", 0)) for node in alive]


class Pool:
    """It lives on the driver alone: nothing else may start or end its actors."""

    def __init__(self, settings: Ray, can_grow: bool) -> None:
        self.settings, self.can_grow = settings, can_grow
        self.actors: dict[Seat, Any] = {}
        self.seats: list[Seat] = []
        self.capacity, self._asked, self._told = 0, 0, set[str]()
        self._solve = solve_chunk.options(num_gpus=settings.solver_gpus, scheduling_strategy="SPREAD")
        if not can_grow and (settings.generator_gpus or settings.solver_gpus) and not any(n.gpus for n in live_nodes()):
            raise InputError(
                "The config asks for a GPU, and there is none. Unset ray.generator_gpus and ray.solver_gpus."
            )

    def __reduce__(self) -> Any:
        raise TypeError("The pool stays on the driver.")

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            notice(message)

    def ask_for(self, chunks: int) -> None:
        """Tell the autoscaler how much work is left, whenever that has halved."""
        if self.can_grow and chunks != self._asked and not self._asked / 2 < chunks < self._asked:
            request_resources(bundles=demand(self.settings, chunks))
            self._asked = chunks

    def release(self) -> None:
        """End the actors, so that their GPUs are free. The next stream starts new ones."""
        while self.actors:
            ray.kill(self.actors.popitem()[1])

    def close(self) -> None:
        if ray.is_initialized():
            self.release()
            self.ask_for(0)

    def survey(self, chunks: int, busy: Iterable[Seat] = ()) -> None:
        """Fit the actors and the window of tasks to the cluster. An actor leaves once its work is done."""
        self.ask_for(chunks)
        nodes, busy = live_nodes(), set(busy)
        self.seats, alive = seats(nodes, self.settings, chunks), {node.id for node in nodes}
        for seat in [seat for seat in self.actors if seat not in self.seats]:
            if seat.node not in alive:
                self._tell(f"The cluster lost a {'GPU ' * bool(seat.gpus)}node, so its generators were moved.")
            if seat.node not in alive or seat not in busy:
                ray.kill(self.actors.pop(seat))
        for seat in self.seats:
            if seat not in self.actors:
                place = NodeAffinitySchedulingStrategy(seat.node, soft=False)
                options = {"num_gpus": seat.gpus, "name": f"gdro-generator-{uuid.uuid4().hex[:8]}"}
                self.actors[seat] = GeneratorActor.options(scheduling_strategy=place, **options).remote()  # type: ignore[attr-defined]
        cpus, asked = int(sum(node.cpus for node in nodes)), self.settings.generator_gpus
        self.capacity = _IN_FLIGHT_PER_CPU * cpus * bool(self.seats)
        if not self.capacity or (self.settings.solver_gpus and not any(node.gpus for node in nodes)):
            self._tell("The cluster lacks the CPUs or GPUs that the run needs. It has asked for them, and waits.")
        elif asked and self.seats[0].gpus < asked:
            self._tell(
                f"There are too few GPUs for ray.generator_gpus={asked:g}; each actor gets {self.seats[0].gpus:g}."
            )

    def _submit(self, request: Request, turn: int) -> tuple[Any, _Flight]:
        seat, chunk = self.seats[turn % len(self.seats)], request.chunk
        to_draw = replace(chunk, outcomes=None, tracking=None)
        served = self.actors[seat].serve.remote([request.model], request.draw_plan, to_draw)
        last = served if request.references is None else self._solve.remote(request.references, chunk, served)
        return last, _Flight(request, seat, self.actors[seat])

    def stream(self, requests: Iterable[Request], count: int) -> Iterator[tuple[Request, TaskResult]]:
        """Replies to about `count` requests, in the order that they finish. They are drawn only as room opens."""
        waiting, turns, again = iter(requests), itertools.count(), collections.deque[Request]()
        flying: dict[Any, _Flight] = {}
        surveyed, upcoming = -_SURVEY_SECONDS, next(waiting, None)
        try:
            while flying or again or upcoming:
                if time.monotonic() - surveyed >= _SURVEY_SECONDS:
                    self.survey(max(count, 1), (flight.seat for flight in flying.values()))
                    surveyed = time.monotonic()
                while len(flying) < self.capacity and (again or upcoming):
                    request, upcoming = (again.popleft(), upcoming) if again else (upcoming, next(waiting, None))
                    assert request is not None
                    flying.update([self._submit(request, next(turns))])
                if not flying:
                    time.sleep(_SURVEY_SECONDS)
                for ready in ray.wait(list(flying), timeout=_SURVEY_SECONDS)[0]:
                    flight = flying.pop(ready)
                    try:
                        reply = ray.get(ready)
                    except ray.exceptions.RayError as error:
                        self.survey(max(count, 1), (each.seat for each in flying.values()))
                        again.append(self._retry(flight, error))
                        continue
                    count -= 1
                    yield flight.request, reply
        finally:
            for reference in flying if ray.is_initialized() else ():
                ray.cancel(reference)

    def _retry(self, flight: _Flight, error: Exception) -> Request:
        request = flight.request
        if self.actors.get(flight.seat) is not flight.actor:  # its node went, which is no fault of the chunk's
            return request
        if request.attempts < _RESUBMISSIONS:
            return replace(request, attempts=request.attempts + 1)
        raise RunError(
            f"The chunk of contexts {request.chunk.ids[0]} to {request.chunk.ids[-1]} was lost again and "
            f"again: {error} Finished chunks are kept; the same command resumes."
        ) from None
