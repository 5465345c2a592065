"""The loop that every batched solver runs in, and what each of its rounds reached, if the caller asks."""

import contextlib
import contextvars
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from gdro_dist.core.progress import assigned
from gdro_dist.core.tensors import PerContext, join_rows
from gdro_dist.problems.base import DecisionProblem

Result = TypeVar("Result", bound=PerContext)
Entry = tuple[int, str, float, float]  # the context's row, the solver, the objective and the divergence
_entries = contextvars.ContextVar[list[Entry] | None]("history", default=None)


@dataclass
class IterativeSolver(PerContext, ABC, Generic[Result]):
    """The iterates of the contexts that are still running. Every tensor's first axis is the context."""

    @abstractmethod
    def round(self) -> Tensor:
        """Take one round of steps, and say which contexts [B] are done."""

    @abstractmethod
    def outcome(self) -> Result:
        """A dataclass with a row per context."""


def iterate(solver: IterativeSolver[Result]) -> Result:
    """Run every context to its own stopping test. Finished contexts leave the batch and cost nothing more."""
    done = solver.round()
    finished, order, rows = [], [], torch.arange(len(done), device=done.device)
    while (count := int(done.sum())) < len(done):
        if count:
            ended, running = (~done).long().argsort(stable=True).split([count, len(done) - count])
            order.append(rows[ended])
            finished.append(solver.outcome().take(ended))
            solver, rows = solver.take(running), rows[running]
        done = solver.round()
    if not finished:
        return solver.outcome()
    return join_rows([*finished, solver.outcome()]).take(torch.cat([*order, rows]).argsort())


def recording() -> contextlib.AbstractContextManager[list[Entry]]:
    return assigned(_entries, [])


def record(problem: DecisionProblem, solver: str, objective: Tensor, divergence: Tensor | None = None) -> None:
    """One round of the contexts that `problem` is bound to."""
    if (entries := _entries.get()) is not None and problem._rows is not None:
        rows = problem._rows.tolist()
        distances = [math.nan] * len(rows) if divergence is None else divergence.tolist()
        entries += zip(rows, [solver] * len(rows), objective.tolist(), distances)
