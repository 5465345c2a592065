"""The primal-dual loop's stopping test. A round in which neither side gains is a stall, and two end the solve."""

from dataclasses import dataclass

from torch import Tensor

from gdro_dist.tensors import PerContext

_STALLS = 2
_MOVE, _MOVE_AFTER_STALL = 0.35, 0.4


@dataclass
class Stopping(PerContext):
    budget: Tensor  # the most ascent steps
    tolerance: float
    negligible: float
    decay: float
    baseline: Tensor  # the nominal loss at the start
    stalls: Tensor

    def enough(self, value: Tensor) -> Tensor:
        """The least gain [B] that is progress: a share of all that the adversary has gained."""
        return (self.tolerance * (value - self.baseline).abs()).maximum(self.negligible * value.abs())

    def count(self, stalled: Tensor) -> None:
        self.stalls = self.stalls + stalled

    def move(self, steps: int) -> Tensor:
        """The share of √ρ [B] that the next ascent step should cover. It shrinks with time, and after a stall."""
        return _MOVE * self.decay**steps * _MOVE_AFTER_STALL**self.stalls

    @property
    def passed(self) -> Tensor:
        return self.stalls >= _STALLS
