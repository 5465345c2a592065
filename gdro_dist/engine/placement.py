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
class Seat:
    node: str
    gpus: float  # the actor's share of one
    number: int  # among those of its node


def seats(nodes: list[Node], settings: Ray, chunks: int) -> list[Seat]:
    """For this many chunks of work. A node with neither CPUs nor GPUs, such as a head, gets none."""
    wanted = settings.generator_actors or 1 + min(int(sum(node.cpus for node in nodes)), chunks) // _CPUS_PER_ACTOR
    places = [node.id for node in nodes for _ in range(int(node.gpus))]
    room = 1 - settings.solver_gpus  # of each GPU, which leaves a solve its share
    if settings.generator_gpus and not room:  # solves take whole GPUs, so they are left one
        places, room = places[:-1] or places, float(len(places) > 1)
    share = 0.0
    if places and room and settings.generator_gpus != 0:
        wanted = settings.generator_actors or min(wanted, len(places))
        share = min(settings.generator_gpus or 1.0, math.floor(1e3 * room / math.ceil(wanted / len(places))) / 1e3)
    elif settings.generator_gpus and not places:  # it waits for the GPU that it was told to use
        return []
    else:
        places = [node.id for node in sorted(nodes, key=lambda node: -node.cpus) if node.cpus]
    chosen = list(itertools.islice(itertools.cycle(places), wanted))
    return [Seat(node, share, chosen[:index].count(node)) for index, node in enumerate(chosen)]


def window(cpus: int, settings: Ray, can_grow: bool) -> int:
    """How many tasks to keep submitted. Those that wait are what makes an autoscaler add machines."""
    wanted = max(_TASKS_PER_CPU * cpus, _LEAST_DEMAND * can_grow)
    return wanted if settings.max_cpus is None or not can_grow else max(cpus, min(wanted, settings.max_cpus))
