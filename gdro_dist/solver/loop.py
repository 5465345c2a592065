"""The game loop, over many contexts at once.

Every solve is rounds of one kind: the adversary answers the decision, and the decision takes a step. A Player holds
both sides' iterates and says what a round is. `Descent` is for an adversary that answers at once. `AdaptiveSteps` and
`Algorithm1Steps` are for a generator, which has to be trained a few steps each round.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from gdro_dist.tensors import PerContext, join_rows, take_rows

Result = TypeVar("Result")


@dataclass
class Player(PerContext, ABC, Generic[Result]):
    """The iterates of the contexts that are still running. Every tensor's first axis is the context."""

    rows: Tensor  # each context's place in the batch

    @abstractmethod
    def round(self) -> Tensor:
        """Play one round, and say which contexts [B] are done."""

    @abstractmethod
    def outcome(self) -> Result:
        """A dataclass with a row per context."""


def play(player: Player[Result]) -> Result:
    """Run every context to its own stopping test. Finished contexts leave the batch and cost nothing more."""
    finished, rows = [], []
    while True:
        done = player.round()
        count = int(done.sum())
        if count == len(done):
            break
        if count:
            ended, running = (~done).long().argsort(stable=True).split([count, len(done) - count])
            rows.append(player.rows[ended])
            finished.append(player.take(ended).outcome())
            player = player.take(running)
    if not finished:
        return player.outcome()
    return take_rows(join_rows([*finished, player.outcome()]), torch.cat([*rows, player.rows]).argsort())
