"""Finding the context that kills its process or hangs, so that all the others are kept.

A task that dies despite Ray's retries, or runs late, is cut into its chunks, and a chunk into its contexts. A context
that dies alone gets a last chance when nothing else runs, as it may only have been killed for another's memory. The
survivors are then solved together, as they would have been.
"""

from dataclasses import dataclass, field, replace

from gdro_dist.engine.requests import Submission
from gdro_dist.engine.workers import Work
from gdro_dist.runs.passes import Failure


@dataclass(eq=False)
class _Bisection:
    request: Submission  # the chunk
    open: int
    failed: list[int] = field(default_factory=list)
    slow: list[int] = field(default_factory=list)


@dataclass
class Outcome:
    now: list[Submission] = field(default_factory=list)
    alone: list[Submission] = field(default_factory=list)  # to run one at a time, after all other work
    failures: list[Failure] = field(default_factory=list)


def died(request: Submission, cause: str) -> Outcome:
    """What to run in its place. `cause` says how its process ended."""
    if (request.bisection is not None or request.is_cleared) and not request.is_alone:
        return Outcome(alone=[replace(request, is_alone=True, is_endless=True)])
    return failed(request, f"a crash: {cause}", cause)


def failed(request: Submission, message: str, trace: str) -> Outcome:
    """Cut it further, or give up on it where that can tell no more."""
    ids = request.work.contexts.ids
    if request.bisection is not None:
        request.bisection.failed += ids
        return replace(settled(request), failures=[Failure(ids[0], message, trace, is_bad_input=False)])
    if request.is_cleared:
        message += " Each context of its chunk finishes alone, so lower ray.chunk_size."
        return Outcome(failures=[Failure(context, message, trace, is_bad_input=False) for context in ids])
    return _cut(request)


def slow(request: Submission) -> Outcome:
    """It ran late, but the user has set no timeout. So the context at fault is waited for, after all other work."""
    if request.bisection is None:
        return _cut(request)
    request.bisection.slow += request.work.contexts.ids
    return settled(request)


def _cut(request: Submission) -> Outcome:
    work, suspect = request.work, replace(request, is_suspect=True)
    if len(work.chunks) > 1:
        parts = (Work(chunk, [(number, len(chunk.ids))]) for number, chunk in work.parts())
        return Outcome([replace(suspect, work=part) for part in parts])
    bisection, number = _Bisection(suspect, len(work.contexts.ids)), work.chunks[0][0]
    singles = (Work(work.contexts.part([row]), [(number, 1)], False) for row in range(bisection.open))
    return Outcome([replace(suspect, work=single, bisection=bisection) for single in singles])


def _without(request: Submission, left_out: list[int]) -> list[Submission]:
    work = request.work
    rows = [row for row, context in enumerate(work.contexts.ids) if context not in left_out]
    rest = Work(work.contexts.part(rows), [(work.chunks[0][0], len(rows))], work.is_whole and not left_out)
    return [replace(request, work=rest, is_endless=True)] if rows else []


def settled(request: Submission) -> Outcome:
    """One context of a bisection is settled. After the last, the chunk goes on without those at fault."""
    bisection = request.bisection
    bisection.open -= 1
    if bisection.open:
        return Outcome()
    cleared = _without(replace(bisection.request, is_cleared=True), bisection.failed + bisection.slow)
    return Outcome(cleared, _without(bisection.request, bisection.failed) if bisection.slow else [])
