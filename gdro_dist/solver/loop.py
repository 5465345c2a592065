"""The loop that every batched solver runs in, over many contexts at once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from gdro_dist.core.tensors import PerContext, join_rows, take_rows

Result = TypeVar("Result")


@dataclass
class Player(PerContext, ABC, Generic[Result]):
    """The iterates of the contexts that are still running. Every tensor's first axis is the context."""

    @abstractmethod
    def round(self) -> Tensor:
        """Play one round, and say which contexts [B] are done."""

    @abstractmethod
    def outcome(self) -> Result:
        """A dataclass with a row per context."""


def play(player: Player[Result]) -> Result:
    """Run every context to its own stopping test. Finished contexts leave the batch and cost nothing more."""
    done = player.round()
    finished, order, rows = [], [], torch.arange(len(done), device=done.device)
    while (count := int(done.sum())) < len(done):
        if count:
            ended, running = (~done).long().argsort(stable=True).split([count, len(done) - count])
            order.append(rows[ended])
            finished.append(player.take(ended).outcome())
            player, rows = player.take(running), rows[running]
        done = player.round()
    if not finished:
        return player.outcome()
    return take_rows(join_rows([*finished, player.outcome()]), torch.cat([*order, rows]).argsort())
