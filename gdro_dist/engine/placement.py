"""Where generator actors go and how much work is submitted, given the cluster as it is now."""

import itertools
import math
from dataclasses import dataclass

from gdro_dist.config.schema import Ray

_CPUS_PER_ACTOR = 16
_TASKS_PER_CPU, _LEAST_DEMAND = 3, 64


@dataclass(frozen=True)
class Node:
    id: str
    cpus: float
    gpus: float
    memory: float = math.inf


@dataclass(frozen=True)
class ActorSlot:
    node: str | None  # None leaves it to Ray
    gpus: float  # the actor's share of one
    number: int  # among those of its node


def _wanted(nodes: list[Node], settings: Ray, chunks: int) -> int:
    return settings.generator_actors or 1 + min(int(sum(node.cpus for node in nodes)), chunks) // _CPUS_PER_ACTOR


def cpu_slots(nodes: list[Node], settings: Ray, chunks: int) -> list[ActorSlot]:
    """For this many chunks of work. A node without CPUs, such as a head, gets none."""
    places = [node.id for node in sorted(nodes, key=lambda node: -node.cpus) if node.cpus]
    chosen = list(itertools.islice(itertools.cycle(places), _wanted(nodes, settings, chunks)))
    return [ActorSlot(node, 0.0, chosen[:index].count(node)) for index, node in enumerate(chosen)]


def gpu_slots(gpus: int, nodes: list[Node], settings: Ray, chunks: int) -> list[ActorSlot]:
    """On so many GPUs, of which the solves keep their share."""
    room = 1 - settings.solver_gpus
    if settings.generator_gpus and not room:  # solves take whole GPUs, so they are left one
        gpus, room = gpus - 1, 1.0
    if gpus <= 0 or not room or settings.generator_gpus == 0:
        return []
    count = settings.generator_actors or min(_wanted(nodes, settings, chunks), gpus)
    share = min(settings.generator_gpus or 1.0, math.floor(1e3 * room / math.ceil(count / gpus)) / 1e3)
    return [ActorSlot(None, share, number) for number in range(count)]


def window(cpus: int, settings: Ray, can_grow: bool) -> int:
    """How many tasks to keep submitted. Those that wait are what makes an autoscaler add machines."""
    wanted = max(_TASKS_PER_CPU * cpus, _LEAST_DEMAND * can_grow)
    return wanted if settings.max_cpus is None or not can_grow else max(cpus, min(wanted, settings.max_cpus))
