"""Finding the context that kills its process, so that all the others are kept.

A task that dies is cut into its chunks, and a chunk that dies into its contexts. A context that dies alone gets a last
chance when nothing else runs, as it may only have been killed for another's memory. The survivors are then solved
together, as they would have been.
"""

from dataclasses import dataclass, field, replace

from gdro_dist.engine.requests import Submission
from gdro_dist.engine.workers import Failure, Work

_LAST_CHANCES = 8  # after this many contexts have failed theirs, one death alone is enough


@dataclass(eq=False)
class _Inquiry:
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


class Quarantine:
    def __init__(self) -> None:
        self.deaths, self._convicted = 0, 0

    def died(self, request: Submission, cause: str) -> Outcome:
        """`cause` says how its process ended."""
        work, self.deaths = request.work, self.deaths + 1
        if request.inquiry is not None:
            if not request.deaths and self._convicted < _LAST_CHANCES:
                return Outcome(alone=[replace(request, deaths=1, is_endless=True)])
            self._convicted += 1
            request.inquiry.guilty += work.contexts.ids
            return replace(self.survived(request), failures=[_failure(work.contexts.ids[0], cause)])
        if len(work.chunks) > 1:
            parts = (Work(chunk, [(number, len(chunk.ids))]) for number, chunk in work.parts())
            return Outcome([replace(request, work=part) for part in parts])
        if request.is_cleared and not request.deaths:
            return Outcome(alone=[replace(request, deaths=1)])
        if request.is_cleared:
            cause += " Each context of its chunk finishes alone, so lower ray.chunk_size."
            return Outcome(failures=[_failure(context, cause) for context in work.contexts.ids])
        inquiry, number = _Inquiry(request, len(work.contexts.ids)), work.chunks[0][0]
        singles = (Work(work.contexts.part([row]), [(number, 1)], False) for row in range(inquiry.open))
        return Outcome([Submission(request.source, single, inquiry=inquiry) for single in singles])

    def survived(self, request: Submission) -> Outcome:
        """One context of an inquiry is settled. After the last, the chunk goes on without the guilty."""
        inquiry = request.inquiry
        inquiry.open -= 1
        work = inquiry.request.work
        rows = [row for row, context in enumerate(work.contexts.ids) if context not in inquiry.guilty]
        if inquiry.open or not rows:
            return Outcome()
        rest = Work(work.contexts.part(rows), [(work.chunks[0][0], len(rows))], work.is_whole and not inquiry.guilty)
        return Outcome([replace(inquiry.request, work=rest, is_cleared=True, is_endless=True)])
