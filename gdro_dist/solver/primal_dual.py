"""The primal-dual loop, over many contexts at once.

    repeat T times:
        repeat K times:
            J ascent steps on the adversary's parameters, for the Lagrangian F(w, θ) − μ (s(θ) − ρ)
            one projected step on μ
        one projected step on the decision w
    return the averaged w

A Player supplies the steps: `AdaptiveSteps` steers them, and `Algorithm1Steps` takes them as printed.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gdro_dist.tensors import join_rows, take_rows


@dataclass(frozen=True)
class Outcome:
    """Where the loop left each context."""

    rows: Tensor  # [B], its place in the batch
    decision: Tensor  # [B, ...], averaged
    theta: Tensor  # [B, P], the last adversary
    rival: Tensor  # [B, P], the earlier adversary that does most harm to `decision`
    steps: Tensor  # [B]
    converged: Tensor  # [B]
    finite: Tensor  # [B]


@dataclass
class Player(ABC):
    """The iterates of the contexts that are still running. Every tensor's first axis is the context."""

    rows: Tensor
    dual_steps: int  # K
    ascent_steps: int  # J

    def take(self, index: Any) -> Self:
        return take_rows(self, index)

    @abstractmethod
    def ascend(self) -> None: ...

    @abstractmethod
    def update_multiplier(self) -> None: ...

    @abstractmethod
    def end_round(self) -> Tensor:
        """Step the decision, and say which contexts [B] are done."""

    @abstractmethod
    def outcome(self) -> Outcome: ...


def play(player: Player) -> Outcome:
    """Run every context to its own stopping test. Finished contexts leave the batch and cost nothing more."""
    finished = []
    while len(player.rows):
        for _ in range(player.dual_steps):
            for _ in range(player.ascent_steps):
                player.ascend()
            player.update_multiplier()
        done = player.end_round()
        count = int(done.sum())
        if count == len(done):
            finished.append(player.outcome())
            break
        if count:
            ended, running = (~done).long().argsort(stable=True).split([count, len(done) - count])
            finished.append(player.take(ended).outcome())
            player = player.take(running)
    joined = join_rows(finished)
    return take_rows(joined, torch.argsort(joined.rows))
