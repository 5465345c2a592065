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
from gdro_dist.engine.placement import ActorSlot, Node, cpu_slots, gpu_slots
from gdro_dist.engine.workers import GeneratorActor

_START_SECONDS = 30.0  # an actor that has not started by then is taken to be waiting for a GPU that another job got
_RESTART_SECONDS, _LEAVE_SECONDS = 120.0, 5.0
_TOKEN_BYTES = 1  # Ray puts an actor that reserves nothing on a random node, the head included, whatever it prefers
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


def _name(slot: ActorSlot) -> str:
    return f"{_NAME}/{slot.gpus}/{slot.node}/{slot.number}"


@dataclass
class _Started:
    actor: Any
    ready: Any  # a call that returns once it runs
    since: float

    @property
    def is_stuck(self) -> bool:
        return time.monotonic() - self.since > _START_SECONDS and not ray.wait([self.ready], timeout=0)[0]


class Actors:
    def __init__(self, settings: Ray, tell: Callable[[str], None]) -> None:
        self.settings, self._tell = settings, tell
        self._on_cpus: list[ActorSlot] = []
        self._on_gpus: list[ActorSlot] = []
        self._started: dict[ActorSlot, _Started] = {}
        self._turn, self._gpus = 0, 0.0

    @property
    def holds_gpus(self) -> bool:
        return any(slot.gpus for slot in self._started)

    def slots(self, can_use_gpu: bool) -> list[ActorSlot]:
        """A model of unknown kind gets a GPU only if the config asks for one."""
        if self.settings.generator_gpus:
            return self._on_gpus or (self._on_cpus if self._gpus else [])  # the solves may have taken them all
        return self._on_gpus if can_use_gpu and self._on_gpus else self._on_cpus

    def survey(self, nodes: list[Node], chunks: int, busy: Iterable[ActorSlot]) -> None:
        """Fit the slots to the cluster. An actor without one leaves, once its work is done if it has no GPU."""
        alive, busy, gpus = {node.id for node in nodes}, set(busy), sum(node.gpus for node in nodes)
        waiting = sum(slot.gpus for slot, held in self._started.items() if slot.gpus and held.is_stuck)
        self._on_cpus = cpu_slots(nodes, self.settings, chunks)
        self._on_gpus = gpu_slots(usable_gpus(nodes, self.settings, waiting), nodes, self.settings, chunks)
        for slot in self._started.keys() - {*self._on_cpus, *self._on_gpus}:
            is_lost = gpus < self._gpus if slot.gpus else slot.node not in alive
            if is_lost:
                self._tell(f"The cluster lost a {'GPU ' if slot.gpus else ''}node, so its generators were moved.")
            if is_lost or slot.gpus or slot not in busy:
                self.drop(slot)
        self._gpus, asked = gpus, self.settings.generator_gpus
        if asked and self._on_gpus and (share := self._on_gpus[0].gpus) < asked:
            self._tell(f"There are too few GPUs for ray.generator_gpus={asked:g}; each actor gets {share:g}.")

    def next(self, can_use_gpu: bool) -> tuple[ActorSlot, Any]:
        """Each slot in turn. Its actor is started on first use."""
        self._turn, slots = self._turn + 1, self.slots(can_use_gpu)
        slot = slots[self._turn % len(slots)]
        if slot not in self._started:
            place = "DEFAULT" if slot.node is None else NodeAffinitySchedulingStrategy(slot.node, soft=True)
            options = {"num_gpus": slot.gpus, "name": _name(slot), "get_if_exists": True, "scheduling_strategy": place}
            actor = GeneratorActor.options(**options, memory=_TOKEN_BYTES).remote()  # type: ignore[attr-defined]
            self._started[slot] = _Started(actor, actor.ready.remote(), time.monotonic())
        return slot, self._started[slot].actor

    def has(self, slot: ActorSlot, actor: Any) -> bool:
        return slot in self._started and self._started[slot].actor is actor

    def await_restart(self, slot: ActorSlot) -> None:
        """Work that Ray does not retry would fail at once on an actor that is restarting."""
        try:
            ray.get(self._started[slot].actor.ready.remote(), timeout=_RESTART_SECONDS)
        except ray.exceptions.RayError:
            self.drop(slot)

    def drop(self, slot: ActorSlot) -> None:
        ray.kill(self._started.pop(slot).actor)
        deadline = time.monotonic() + _LEAVE_SECONDS
        while _name(slot) in ray.util.list_named_actors() and time.monotonic() < deadline:
            time.sleep(0.02)  # its successor takes its name

    def release(self) -> None:
        """Free the actors' GPUs and models. Starting one takes seconds, so a lone one without a GPU stays."""
        for slot, held in list(self._started.items()):
            is_spare = not slot.gpus and len(self._started) == 1
            if is_spare and ray.wait([held.actor.forget.remote()], timeout=1)[0]:
                _spare[:] = [held.actor]
            else:
                self.drop(slot)
        self._started = {}
