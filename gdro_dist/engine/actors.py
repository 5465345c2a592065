"""The generator actors, which follow the cluster as it grows, shrinks and lends its GPUs to other jobs."""

import collections
import math
import time
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray._private.state import available_resources_per_node
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gdro_dist.config.schema import Ray
from gdro_dist.engine.placement import Node, Seat, seats
from gdro_dist.engine.workers import GeneratorActor

_START_SECONDS = 30.0  # an actor that has not started by then is taken to be waiting for a GPU that another job got


def live_nodes() -> list[Node]:
    alive = sorted((node for node in ray.nodes() if node["Alive"]), key=lambda node: node["NodeID"])
    amounts = ([node["Resources"].get(name, 0) for name in ("CPU", "GPU", "memory")] for node in alive)
    return [Node(node["NodeID"], *resources) for node, resources in zip(alive, amounts)]


def with_free_gpus(nodes: list[Node], settings: Ray, held: dict[str, float]) -> list[Node]:
    """A job that asked for GPUs counts them all, and waits its turn. Another counts those that are free or its own."""
    if settings.generator_gpus or settings.solver_gpus or not any(node.gpus for node in nodes):
        return nodes
    free = {node: resources.get("GPU", 0) for node, resources in available_resources_per_node().items()}
    usable = {node.id: math.floor(free.get(node.id, 0) + held.get(node.id, 0) + 0.01) for node in nodes}
    return [replace(node, gpus=min(node.gpus, usable[node.id])) for node in nodes]


@dataclass
class _Seated:
    actor: Any
    started: Any  # a call that returns once it has
    since: float

    def holds_its_gpu(self) -> bool:
        return time.monotonic() - self.since < _START_SECONDS or bool(ray.wait([self.started], timeout=0)[0])


# Starting an actor takes seconds. Where Ray outlives a command, as in a notebook, one idle actor waits for the next.
_spares: dict[tuple[str, Seat], _Seated] = {}


def _place(seat: Seat) -> tuple[str, Seat]:
    return ray.get_runtime_context().get_job_id(), seat


class Actors:
    def __init__(self, settings: Ray, tell: Callable[[str], None]) -> None:
        self.settings, self._tell = settings, tell
        self.seats: list[Seat] = []
        self._seated: dict[Seat, _Seated] = {}
        self._turn = 0

    @property
    def on_gpus(self) -> bool:
        return any(seat.gpus for seat in self.seats)

    def survey(self, nodes: list[Node], chunks: int, busy: Iterable[Seat]) -> None:
        """Fit the seats to the cluster. An actor without one leaves once its work is done, or cannot start."""
        held, alive, busy = collections.defaultdict[str, float](float), {node.id for node in nodes}, set(busy)
        stuck = {seat for seat, seated in self._seated.items() if seat.gpus and not seated.holds_its_gpu()}
        for seat in self._seated.keys() - stuck:
            held[seat.node] += seat.gpus
        self.seats = seats(with_free_gpus(nodes, self.settings, held), self.settings, chunks)
        for seat in [seat for seat in self._seated if seat not in self.seats]:
            if seat.node not in alive:
                self._tell(f"The cluster lost a {'GPU ' if seat.gpus else ''}node, so its generators were moved.")
            if seat.node not in alive or seat not in busy or seat in stuck:
                self.drop(seat, self._seated[seat].actor)
        asked = self.settings.generator_gpus
        if asked and self.seats and self.seats[0].gpus < asked:
            share = self.seats[0].gpus
            self._tell(f"There are too few GPUs for ray.generator_gpus={asked:g}; each actor gets {share:g}.")

    def next(self) -> tuple[Seat, Any]:
        """Each seat in turn. Its actor is started on first use."""
        self._turn += 1
        seat = self.seats[self._turn % len(self.seats)]
        if seat not in self._seated and (spare := _spares.pop(_place(seat), None)):
            self._seated[seat] = spare
        if seat not in self._seated:
            options = {"num_gpus": seat.gpus, "name": f"gdro-generator-{uuid.uuid4().hex[:8]}"}
            place = NodeAffinitySchedulingStrategy(seat.node, soft=False)
            actor = GeneratorActor.options(scheduling_strategy=place, **options).remote()  # type: ignore[attr-defined]
            self._seated[seat] = _Seated(actor, actor.ready.remote(), time.monotonic())
        return seat, self._seated[seat].actor

    def drop(self, seat: Seat, actor: Any) -> None:
        if seat in self._seated and self._seated[seat].actor is actor:
            ray.kill(self._seated.pop(seat).actor)

    def release(self) -> None:
        """Free the actors' GPUs and models. One that holds no GPU, and answers, is kept as a spare."""
        for seat, seated in list(self._seated.items()):
            if not seat.gpus and len(self._seated) == 1 and _forgets(seated.actor):
                _spares.clear()
                _spares[_place(seat)] = self._seated.pop(seat)
            self.drop(seat, seated.actor)


def _forgets(actor: Any) -> bool:
    try:
        ray.get(actor.forget.remote(), timeout=1)
    except ray.exceptions.RayError:
        return False
    return True
