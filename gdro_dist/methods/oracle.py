"""The best that could be done: for data whose true law is known."""

from dataclasses import dataclass
from typing import ClassVar

from gdro_dist.methods.nominal import Nominal


@dataclass(frozen=True, kw_only=True)
class Oracle(Nominal):
    """The nominal method on samples of the true law."""

    samples: int = 8192
    kind: ClassVar[str] = "oracle"
    sees_truth: ClassVar[bool] = True
