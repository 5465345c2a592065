"""Finding the context that kills its process, so that all the others are kept.

A task that dies despite Ray's retries is cut into its chunks, and a chunk that dies into its contexts. A context that
dies alone gets a last chance when nothing else runs, as it may only have been killed for another's memory. The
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
    guilty: list[int] = field(default_factory=list)


@dataclass
class Outcome:
    now: list[Submission] = field(default_factory=list)
    alone: list[Submission] = field(default_factory=list)  # to run one at a time, after all other work
    failures: list[Failure] = field(default_factory=list)


def _failure(context_id: int, cause: str) -> Failure:
    return Failure(context_id, f"a crash: {cause}", cause, is_bad_input=False)


def died(request: Submission, cause: str) -> Outcome:
    """What to run in its place. `cause` says how its process ended."""
    work = request.work
    if (request.bisection is not None or request.is_cleared) and not request.is_alone:
        return Outcome(alone=[replace(request, is_alone=True, is_endless=True)])
    if request.bisection is not None:
        request.bisection.guilty += work.contexts.ids
        return replace(survived(request), failures=[_failure(work.contexts.ids[0], cause)])
    if request.is_cleared:
        cause += " Each context of its chunk finishes alone, so lower ray.chunk_size."
        return Outcome(failures=[_failure(context, cause) for context in work.contexts.ids])
    if len(work.chunks) > 1:
        parts = (Work(chunk, [(number, len(chunk.ids))]) for number, chunk in work.parts())
        return Outcome([replace(request, work=part, is_suspect=True) for part in parts])
    bisection, number = _Bisection(request, len(work.contexts.ids)), work.chunks[0][0]
    singles = (Work(work.contexts.part([row]), [(number, 1)], False) for row in range(bisection.open))
    return Outcome([Submission(request.source, single, bisection, is_suspect=True) for single in singles])


def survived(request: Submission) -> Outcome:
    """One context of a bisection is settled. After the last, the chunk goes on without the guilty."""
    bisection = request.bisection
    bisection.open -= 1
    work = bisection.request.work
    rows = [row for row, context in enumerate(work.contexts.ids) if context not in bisection.guilty]
    if bisection.open or not rows:
        return Outcome()
    rest = Work(work.contexts.part(rows), [(work.chunks[0][0], len(rows))], work.is_whole and not bisection.guilty)
    return Outcome([replace(bisection.request, work=rest, is_suspect=True, is_cleared=True, is_endless=True)])
