"""The best that could be done, as a yardstick that never competes."""

from dataclasses import dataclass
from typing import ClassVar

from gdro_dist.methods.nominal import Nominal


@dataclass(frozen=True, kw_only=True)
class Oracle(Nominal):
    """The nominal method on samples of the true law; or with `hindsight`, on the outcome that came."""

    hindsight: bool = False
    samples: int = 8192
    kind: ClassVar[str] = "oracle"
    sees_truth: ClassVar[bool] = True
