"""What each round of a solve reached, kept only when the caller asks."""

import contextlib
import contextvars
import math

from torch import Tensor

from gdro_dist.core.progress import assigned
from gdro_dist.problems.base import DecisionProblem

Entry = tuple[int, str, float, float]  # the context's row, the solver, the objective and the divergence
_entries = contextvars.ContextVar[list[Entry] | None]("history", default=None)


def recording() -> contextlib.AbstractContextManager[list[Entry]]:
    return assigned(_entries, [])


def record(problem: DecisionProblem, solver: str, objective: Tensor, divergence: Tensor | None = None) -> None:
    """One round of the contexts that `problem` is bound to."""
    if (entries := _entries.get()) is not None and problem._rows is not None:
        rows = problem._rows.tolist()
        distances = [math.nan] * len(rows) if divergence is None else divergence.tolist()
        entries += zip(rows, [solver] * len(rows), objective.tolist(), distances)
