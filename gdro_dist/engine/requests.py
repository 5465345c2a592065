"""The work that the driver hands to the pool: chunks cut into tasks by their measured time."""

import collections
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from gdro_dist.api.pipeline import DrawPlan
from gdro_dist.core.datasets import Split
from gdro_dist.engine.watchdog import patience
from gdro_dist.engine.workers import TaskResult, Work

_TASK_SECONDS, _GPU_TASK_SECONDS = 8.0, 40.0  # a GPU task also pays for a new process
_MOST_CONTEXTS, _MOST_DRAWN_BYTES = 8192, 32 * 2**20
_TASKS_LEFT_PER_CPU = 3  # towards the end tasks shrink, so that all CPUs finish together
_CHUNK_SLACK = 4.0  # a chunk may take this many times the usual, even if that is more than ray.timeout
_DRIVER_SECONDS = 0.002  # for each task: with n CPUs, tasks shorter than n times this leave some of them idle


@dataclass(eq=False)
class Source:
    """Chunks of one split that one job has yet to solve."""

    tag: Any
    model: Any  # in the object store
    references: list[Any]  # what a solve needs from there
    draw_plan: DrawPlan
    split: Split
    plan: list[Sequence[int]]
    waiting: collections.deque[int]
    needs_actors: bool  # else a task may sample for itself, unless the actors have GPUs
    can_use_gpu: bool = False
    pack: Callable[..., Any] | None = None
    drawn_bytes: float = 0.0  # of one context's draws, which a task holds for all its chunks
    seconds: dict[str, float] = field(default_factory=dict)  # of one chunk, by role
    out: int = 0  # requests that have been made and are not settled

    @property
    def usual(self) -> float:
        """The seconds of one chunk, or 0 until one has finished."""
        return sum(self.seconds.values())

    def learn(self, result: TaskResult, chunks: int) -> None:
        if not result.failures:
            self.drawn_bytes = result.drawn_bytes / max(result.solved, 1)
            for role, spent in result.seconds.items():
                self.seconds[role] = (self.seconds.get(role, spent / chunks) + spent / chunks) / 2

    def cut(self, chunks_left: int, cpus: int, on_gpus: bool) -> Work:
        """The next task's chunks: one until their time is known, and then as many in a row as fill a task."""
        size, most = len(self.plan[self.waiting[0]]), 1.0
        if self.seconds and not isinstance(self.split.contexts, list):
            chunk_seconds = max(self.usual, 1e-6)
            share_of_rest = chunks_left * chunk_seconds / (_TASKS_LEFT_PER_CPU * max(cpus, 1))
            seconds = max(min(_GPU_TASK_SECONDS if on_gpus else _TASK_SECONDS, share_of_rest), _DRIVER_SECONDS * cpus)
            contexts = min(_MOST_CONTEXTS, _MOST_DRAWN_BYTES / max(self.drawn_bytes, 1))
            most = min(seconds / chunk_seconds, contexts / size)
        numbers = [self.waiting.popleft()]
        while self.waiting and len(numbers) + 1 <= most and self.waiting[0] == numbers[-1] + 1:
            numbers.append(self.waiting.popleft())
        first, last = self.plan[numbers[0]], self.plan[numbers[-1]]
        rows = first if len(numbers) == 1 else range(first[0], last[-1] + 1)
        return Work(self.split.chunk(rows), [(number, len(self.plan[number])) for number in numbers])


@dataclass(frozen=True)
class Submission:
    source: Source
    work: Work
    bisection: Any = None  # it is one context, run alone to see whether it is the one that dies or hangs
    is_suspect: bool = False  # it is a part of work that died or hung, so Ray need not retry it
    is_alone: bool = False  # nothing else runs meanwhile
    is_endless: bool = False  # it is waited for, however slow
    is_cleared: bool = False  # each of its contexts has finished alone
    overrun: float | None = None  # the limit that the work it is a part of ran past

    def limit(self, timeout: float | None) -> float | None:
        """The seconds that each of its chunks may take. `timeout` is the user's, for one context."""
        if timeout is None:
            return None if self.is_endless else patience(self.source.usual) or self.overrun
        if self.bisection is not None or self.is_cleared:
            return timeout * len(self.work.contexts.ids)
        return max(timeout, _CHUNK_SLACK * self.source.usual)

    def names(self) -> str:
        ids = self.work.contexts.ids
        return f"context {ids[0]}" if len(ids) == 1 else f"contexts {ids[0]} to {ids[-1]}"
