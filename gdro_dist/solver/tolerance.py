"""How far a minimisation is to go."""

import enum
from dataclasses import dataclass

from gdro_dist.core.errors import notice


class Aim(enum.IntEnum):
    """What the caller will do with the answer. Each asks more than the one before."""

    BATCHED_START = enum.auto()  # start another search from it, and never handle one context at a time
    START = enum.auto()
    DECISION = enum.auto()  # use the decision, but read no bound
    PROOF = enum.auto()


@dataclass(frozen=True)
class Tolerance:
    gap: float = 1e-5  # between the value and its lower bound, as a share of the loss's spread
    aim: Aim = Aim.PROOF
    is_quiet: bool = False  # the search is a part of another, so it gives no notices and enters no history
    is_warm: bool = False  # the start was the answer to a problem much like this one

    @property
    def is_rough(self) -> bool:
        return self.aim <= Aim.START

    def notice(self, message: str) -> None:
        if not self.is_quiet:
            notice(message)


EXACT = Tolerance()
ROUGH = Tolerance(1e-2, Aim.START, is_quiet=True)
BATCHED = Tolerance(0.1, Aim.BATCHED_START, is_quiet=True)
