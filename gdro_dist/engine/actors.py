"""The generator actors, which follow the cluster as it grows, shrinks and lends its GPUs to other jobs.

Ray restarts one that dies. They are named, so a driver and its Tune trials share them.
"""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gdro_dist.config.schema import Ray
from gdro_dist.engine.placement import Node, Seat, cpu_seats, gpu_seats
from gdro_dist.engine.workers import GeneratorActor

_START_SECONDS = 30.0  # an actor that has not started by then is taken to be waiting for a GPU that another job got
_RESTART_SECONDS, _LEAVE_SECONDS = 120.0, 5.0
_NAME = "gdro-generator"
_spare: list[Any] = []  # an idle actor lives only as long as a handle to it


def live_nodes() -> list[Node]:
    alive = sorted((node for node in ray.nodes() if node["Alive"]), key=lambda node: node["NodeID"])
    amounts = ([node["Resources"].get(name, 0) for name in ("CPU", "GPU", "memory")] for node in alive)
    return [Node(node["NodeID"], *resources) for node, resources in zip(alive, amounts)]


def usable_gpus(nodes: list[Node], settings: Ray, waiting: float = 0.0) -> int:
    """A job that asked for GPUs counts them all, and waits its turn. Another counts those that are free or its own.

    waiting: the shares of its actors that have not got theirs.
    """
    total = int(sum(node.gpus for node in nodes))
    if settings.generator_gpus or settings.solver_gpus or not total:
        return total
    held = sum(float(name.split("/")[1]) for name in ray.util.list_named_actors() if name.startswith(f"{_NAME}/"))
    return min(total, math.floor(ray.available_resources().get("GPU", 0) + held - waiting + 0.01))


def _name(seat: Seat) -> str:
    return f"{_NAME}/{seat.gpus}/{seat.node}/{seat.number}"


@dataclass
class _Seated:
    actor: Any
    started: Any  # a call that returns once it has
    since: float

    @property
    def is_stuck(self) -> bool:
        return time.monotonic() - self.since > _START_SECONDS and not ray.wait([self.started], timeout=0)[0]


class Actors:
    def __init__(self, settings: Ray, tell: Callable[[str], None]) -> None:
        self.settings, self._tell = settings, tell
        self._on_cpus: list[Seat] = []
        self._on_gpus: list[Seat] = []
        self._seated: dict[Seat, _Seated] = {}
        self._turn, self._gpus = 0, 0.0

    @property
    def holds_gpus(self) -> bool:
        return any(seat.gpus for seat in self._seated)

    def seats(self, can_use_gpu: bool) -> list[Seat]:
        """A model of unknown kind gets a GPU only if the config asks for one."""
        if self.settings.generator_gpus:
            return self._on_gpus or (self._on_cpus if self._gpus else [])  # the solves may have taken them all
        return self._on_gpus if can_use_gpu and self._on_gpus else self._on_cpus

    def survey(self, nodes: list[Node], chunks: int, busy: Iterable[Seat]) -> None:
        """Fit the seats to the cluster. An actor without one leaves, once its work is done if it has no GPU."""
        alive, busy, gpus = {node.id for node in nodes}, set(busy), sum(node.gpus for node in nodes)
        waiting = sum(seat.gpus for seat, seated in self._seated.items() if seat.gpus and seated.is_stuck)
        self._on_cpus = cpu_seats(nodes, self.settings, chunks)
        self._on_gpus = gpu_seats(usable_gpus(nodes, self.settings, waiting), nodes, self.settings, chunks)
        for seat in self._seated.keys() - {*self._on_cpus, *self._on_gpus}:
            is_lost = gpus < self._gpus if seat.gpus else seat.node not in alive
            if is_lost:
                self._tell(f"The cluster lost a {'GPU ' if seat.gpus else ''}node, so its generators were moved.")
            if is_lost or seat.gpus or seat not in busy:
                self.drop(seat)
        self._gpus, asked = gpus, self.settings.generator_gpus
        if asked and self._on_gpus and (share := self._on_gpus[0].gpus) < asked:
            self._tell(f"There are too few GPUs for ray.generator_gpus={asked:g}; each actor gets {share:g}.")

    def next(self, can_use_gpu: bool) -> tuple[Seat, Any]:
        """Each seat in turn. Its actor is started on first use."""
        self._turn, seats = self._turn + 1, self.seats(can_use_gpu)
        seat = seats[self._turn % len(seats)]
        if seat not in self._seated:
            place = "DEFAULT" if seat.node is None else NodeAffinitySchedulingStrategy(seat.node, soft=True)
            options = {"num_gpus": seat.gpus, "name": _name(seat), "get_if_exists": True, "scheduling_strategy": place}
            actor = GeneratorActor.options(**options).remote()  # type: ignore[attr-defined]
            self._seated[seat] = _Seated(actor, actor.ready.remote(), time.monotonic())
        return seat, self._seated[seat].actor

    def has(self, seat: Seat, actor: Any) -> bool:
        return seat in self._seated and self._seated[seat].actor is actor

    def await_restart(self, seat: Seat) -> None:
        """Work that Ray does not retry would fail at once on an actor that is restarting."""
        try:
            ray.get(self._seated[seat].actor.ready.remote(), timeout=_RESTART_SECONDS)
        except ray.exceptions.RayError:
            self.drop(seat)

    def drop(self, seat: Seat) -> None:
        ray.kill(self._seated.pop(seat).actor)
        deadline = time.monotonic() + _LEAVE_SECONDS
        while _name(seat) in ray.util.list_named_actors() and time.monotonic() < deadline:
            time.sleep(0.02)  # its successor takes its name

    def release(self) -> None:
        """Free the actors' GPUs and models. Starting one takes seconds, so a lone one without a GPU stays."""
        for seat, seated in list(self._seated.items()):
            is_spare = not seat.gpus and len(self._seated) == 1
            if is_spare and ray.wait([seated.actor.forget.remote()], timeout=1)[0]:
                _spare[:] = [seated.actor]
            else:
                self.drop(seat)
        self._seated = {}
