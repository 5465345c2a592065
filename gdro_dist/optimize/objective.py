"""What the search asks of a function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Sample:
    value: float
    gradient: np.ndarray
    spread: float  # how much the loss varies between scenarios here: a unit that ignores the loss's offset


class Objective(ABC):
    """An expected loss, or its worst case."""

    exact = True  # else `sample` is a search of its own, whose value may be too low
    tolerance = 1e-5  # the gap to stop at, as a share of the spread
    is_spent = False  # it has used up a budget of its own

    @abstractmethod
    def sample(self, point: np.ndarray, bar: float = np.inf) -> Sample:
        """An inexact objective may stop searching once it is above `bar`."""

    @abstractmethod
    def responses(self, points: np.ndarray) -> np.ndarray:
        """Losses [n, m] of a few scenarios at points [n, K], to take the decision's units from."""

    def recheck(self, point: np.ndarray) -> Sample:
        """A thorough `sample`."""
        return self.sample(point)
