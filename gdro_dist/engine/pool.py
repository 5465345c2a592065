"""A bounded stream of work through the generator actors and the solve tasks.

It asks the autoscaler for nothing. Its waiting tasks are the demand, so that ends with the driver and adds up with
other jobs' demand. Ray retries a task or an actor's call that is lost. What still fails goes to the `quarantine`.
"""

import collections
import functools
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import ray

from gdro_dist.config.schema import Ray
from gdro_dist.core.errors import InputError, RunError, notice
from gdro_dist.engine.actors import Actors, live_nodes
from gdro_dist.engine.placement import ActorSlot, window
from gdro_dist.engine.quarantine import Outcome, died, failed, settled, slow
from gdro_dist.engine.requests import Source, Submission
from gdro_dist.engine.session import has_bounded_retries
from gdro_dist.engine.watchdog import Late, patience
from gdro_dist.engine.workers import TaskOptions, TaskResult, as_task, cancel, solve

_SURVEY_SECONDS, _QUIET_SECONDS, _UNCOMPARED_SECONDS = 1.0, 15.0, 60.0
_RETRIES = 1
_SHARE_PER_WAIT = 16  # each wait costs in proportion to the window, so it takes this share of the window at once


@dataclass
class _Flight:
    request: Submission
    options: TaskOptions
    slot: ActorSlot | None
    actor: Any


def _placeholder() -> None:
    """Shows the autoscaler what is needed while there is no machine to put an actor on."""


def _cause(error: Exception) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError) or "running low on memory" in str(error):
        return "it used up its machine's memory. Raise ray.task_memory, so that fewer tasks share a machine."
    return "its process ended, as after a fault in a native library, or native code ran past ray.timeout."


def _check_installed(error: Exception) -> None:
    """A worker that cannot import its task or unpickle the arguments would fail so on every context and retry."""
    is_unreadable = isinstance(getattr(error, "cause", None), ray.exceptions.RaySystemError)
    if is_unreadable or "failed to import on the worker" in str(error):
        raise RunError(
            f"A worker cannot load its work: {str(error).strip().splitlines()[-1]}\n"
            "Install the same packages on every node. `gdro doctor` checks each of them."
        ) from None


class Pool:
    """It lives on a driver or in a Tune trial, and cannot be sent. `options` are Ray's, for each solve task."""

    def __init__(
        self, settings: Ray, can_grow: bool, on_wait: Callable[[str | None], None] = lambda _: None, **options: Any
    ) -> None:
        self.settings, self.can_grow, self._on_wait = settings, can_grow, on_wait
        self._tell = functools.cache(notice)  # each message once
        self.actors = Actors(settings, self._tell)
        self.cpus, self.capacity, self._placeholders = 0, 0, list[Any]()
        retries = _RETRIES if has_bounded_retries() else 0
        self._solve = as_task(solve, settings.solver_gpus, retries, memory=settings.task_memory or None, **options)
        self._flying: dict[Any, _Flight] = {}
        self._again, self._alone = collections.deque[Submission](), collections.deque[Submission]()
        self._last_result, self._taken = time.monotonic(), list[str]()
        self._slow: str | None = None  # what was last said of a context that is waited for
        nodes = [] if can_grow else live_nodes()
        if nodes and (settings.generator_gpus or settings.solver_gpus) and not any(node.gpus for node in nodes):
            raise InputError(
                "The config asks for a GPU, and there is none. Unset ray.generator_gpus and ray.solver_gpus."
            )
        if nodes and (settings.task_memory or 0) > (most := max(node.memory for node in nodes)):
            raise InputError(f"ray.task_memory is more than the {most / 1e9:.1f} GB that Ray has here. Lower it.")

    def __reduce__(self) -> Any:
        raise TypeError("The pool stays on the driver.")

    def close(self) -> None:
        if ray.is_initialized():
            self.actors.release()

    def survey(self, chunks: int) -> None:
        """Fit the actors and the window of tasks to the cluster."""
        nodes = live_nodes()
        self.actors.survey(nodes, chunks, (flight.slot for flight in self._flying.values() if flight.slot))
        self.cpus = int(sum(node.cpus for node in nodes))
        self.capacity = window(self.cpus, self.settings, self.can_grow)
        asks_for_gpus = self.settings.generator_gpus or self.settings.solver_gpus
        lacking = [] if self.cpus else ["CPUs"]
        if asks_for_gpus and not any(node.gpus for node in nodes):
            lacking.append("a GPU")
        if lacking:
            self._say_waiting(
                f"The run waits for {' and '.join(lacking)}: the cluster has none until an autoscaler adds a machine."
            )

    def _say_waiting(self, message: str) -> None:
        self._tell(message)
        self._on_wait(message)

    def _hold_places(self, chunks: int) -> None:
        if not chunks:
            cancel(self._placeholders)
            self._placeholders = []
        elif not self._placeholders:
            cpu = as_task(_placeholder, self.settings.solver_gpus, memory=self.settings.task_memory or None)
            self._placeholders = [cpu.remote() for _ in range(min(chunks, self.capacity))]
            if gpus := self.settings.generator_gpus:
                gpu = as_task(_placeholder, gpus, num_cpus=0)
                self._placeholders += [gpu.remote() for _ in range(self.settings.generator_actors or 1)]

    def _uses_actors(self, source: Source) -> bool:
        if self.settings.sample_in_tasks:
            return False
        is_asked = bool(self.settings.generator_actors or self.settings.generator_gpus)
        return source.needs_actors or is_asked or any(slot.gpus for slot in self.actors.slots(source.can_use_gpu))

    def _submit(self, request: Submission) -> None:
        source, work, slot, actor = request.source, request.work, None, None
        limit = request.limit(self.settings.timeout)
        options = TaskOptions(limit, limit is None and not request.is_endless, source.pack)
        last: Any = source.model, source.draw_plan
        if self._uses_actors(source):
            slot, actor = self.actors.next(source.can_use_gpu)
            to_draw = replace(work, contexts=replace(work.contexts, outcomes=None, tracking=None))
            serve = actor.serve.options(max_task_retries=0 if request.is_suspect else _RETRIES)
            last = serve.remote([source.model], source.draw_plan, to_draw, options)
        task = self._solve.options(max_retries=0) if request.is_suspect else self._solve
        last = task.remote(source.references, work, options, last)
        self._flying[last] = _Flight(request, options, slot, actor)

    def _fill(self, sources: Iterator[Source], current: list[Source], chunks: int) -> int:
        """Submit what there is room for. Returns the number of chunks that are still to be cut."""
        while len(self._flying) < self.capacity:
            while not (current and current[0].waiting) and (following := next(sources, None)):
                current[:] = [following]
            has_new = bool(current and current[0].waiting)
            queue = self._again or (None if has_new or self._flying else self._alone)
            if not queue and not has_new:
                break
            source = queue[0].source if queue else current[0]
            if self._uses_actors(source) and not self.actors.slots(source.can_use_gpu):
                self._hold_places(max(chunks, 1))
                return chunks
            if queue:
                self._submit(queue.popleft())
                continue
            work = source.cut(chunks, self.cpus, bool(self.settings.solver_gpus))
            source.out, chunks = source.out + 1, chunks - len(work.chunks)
            self._submit(Submission(source, work))
        self._hold_places(0)
        return chunks

    def stream(self, sources: Iterable[Source], chunks: int) -> Generator[tuple[Submission, TaskResult], None, None]:
        """Results for sources of about `chunks` chunks in all, as they finish. Work is cut only as room opens."""
        waiting, current, surveyed = iter(sources), list[Source](), -_SURVEY_SECONDS
        self._last_result, self._slow, self._taken = time.monotonic(), None, self._what_is_taken()
        try:
            while True:
                if time.monotonic() - surveyed >= _SURVEY_SECONDS:
                    self.survey(max(chunks + len(self._flying), 1))
                    self._look_into_silence()
                    surveyed = time.monotonic()
                chunks = self._fill(waiting, current, chunks)
                if not self._flying:
                    if not (self._again or self._alone or (current and current[0].waiting)):
                        return
                    time.sleep(_SURVEY_SECONDS)
                    continue
                batch = 1 + len(self._flying) // _SHARE_PER_WAIT * (self.cpus > _SHARE_PER_WAIT)
                for ready in ray.wait(list(self._flying), num_returns=batch, timeout=_SURVEY_SECONDS / 4)[0]:
                    if landed := self._landed(ready):
                        yield landed
        finally:
            if ray.is_initialized():
                cancel([*self._flying, *self._placeholders])
            self._flying, self._placeholders = {}, []
            self._again, self._alone = collections.deque(), collections.deque()

    def _follow(self, request: Submission, outcome: Outcome) -> None:
        self._again += outcome.now
        self._alone += outcome.alone
        request.source.out += len(outcome.now) + len(outcome.alone) - 1

    def _landed(self, reference: Any) -> tuple[Submission, TaskResult] | None:
        flight = self._flying.pop(reference)
        request, self._last_result, self._taken = flight.request, time.monotonic(), []
        try:
            result = ray.get(reference)
        except ray.exceptions.RayError as error:
            self._follow(request, outcome := self._lost(flight, error))
            return (request, TaskResult(failures=outcome.failures)) if outcome.failures else None
        was_waited_for = request.is_endless and not request.is_cleared
        self._on_wait(None if was_waited_for else self._slow)
        if request.bisection is not None:  # its rows will come with its chunk's
            self._follow(request, settled(request))
            return None
        request.source.learn(result, len(request.work.chunks))
        self._follow(request, Outcome())
        return request, result

    def _name_as_slow(self, names: str) -> None:
        self._slow = (
            f"The work on {names} takes far longer than the rest, and may hang. The other results are saved, and the "
            "run waits for it. Set ray.timeout to give up on such a context."
        )
        self._say_waiting(self._slow)

    def _overran(self, request: Submission, trace: str) -> Outcome:
        if (timeout := self.settings.timeout) is not None:
            return failed(request, f"TimeoutError: it took longer than ray.timeout, {timeout:g} s.", trace)
        if request.bisection is not None:
            self._name_as_slow(request.names())
        return slow(request)

    def _lost(self, flight: _Flight, error: Exception) -> Outcome:
        if isinstance(late := getattr(error, "cause", None), Late):
            return self._overran(replace(flight.request, overrun=late.args[0]), str(error))
        _check_installed(error)
        self.survey(max(len(self._flying), 1))
        if flight.slot is not None and not self.actors.has(flight.slot, flight.actor):  # this pool took it away
            return Outcome([flight.request])
        if flight.slot is not None:
            self.actors.await_restart(flight.slot)
        if isinstance(error, ray.exceptions.NodeDiedError):
            return Outcome([flight.request])
        return died(flight.request, _cause(error))

    def _look_into_silence(self) -> None:
        """When nothing has come back for a while, say whether the work waits for resources or is slow."""
        spent = time.monotonic() - self._last_result
        if not self._flying or spent < _QUIET_SECONDS or not self.cpus:
            return
        if self._taken:
            return self._say_waiting(
                f"The run waits for {' and '.join(self._taken)}. Other jobs hold the cluster's, or it has too little."
            )
        for reference, flight in list(self._flying.items()) if self.settings.timeout is None else ():
            request = flight.request
            usual = request.source.usual * len(request.work.chunks)
            if spent < (patience(usual) or _UNCOMPARED_SECONDS):
                continue
            if not usual:
                return self._say_waiting(
                    f"The work on {request.names()} has taken a minute, and none of its kind has finished. "
                    "If it hangs, set ray.timeout."
                )
            if request.bisection is not None:
                self._name_as_slow(request.names())
            elif flight.options.is_blind:
                # It set out before any chunk's time was known. It starts again, now with a limit.
                if flight.slot is not None and self.actors.has(flight.slot, flight.actor):
                    self.actors.drop(flight.slot)
                cancel([reference], force=True)
                self._again.append(self._flying.pop(reference).request)
                self._last_result = time.monotonic()

    def _what_is_taken(self) -> list[str]:
        """While none of this pool's work is out, whatever is not free is another's."""
        free, settings = ray.available_resources(), self.settings
        has_own = bool(settings.generator_gpus) and self.actors.holds_gpus
        gpus = max(settings.solver_gpus, 0 if has_own else settings.generator_gpus or 0)
        needs = {"a free CPU": ("CPU", 1), "a free GPU": ("GPU", gpus)}
        needs[f"{(settings.task_memory or 0) / 1e9:.3g} GB of free memory"] = "memory", settings.task_memory or 0
        return [words for words, (name, amount) in needs.items() if self.can_grow and free.get(name, 0) < amount]
