"""The outcomes that are possible."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.core.planes import onto_plane
from gdro_dist.core.tensors import PerContext, mapped, tiny


def _both(first: Tensor | None, second: Tensor | None, join: Callable[[Tensor, Tensor], Tensor]) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return join(first, second)


@dataclass(frozen=True)
class Support(PerContext):
    """floor ≤ y ≤ ceiling and rows @ y ≤ limits, where each group of coordinates keeps its sum, as on a simplex.

    A scenario that starts outside may stay as far out as it is. That widens the support for no other scenario.
    """

    floor: Tensor | None = None  # [B, 1, D]
    ceiling: Tensor | None = None
    rows: Tensor | None = None  # [B, R, D]
    limits: Tensor | None = None  # [B, 1, R]
    groups: Tensor | None = None  # [B, G, D], 1 for each member of a group and otherwise 0

    def __and__(self, other: "Support") -> "Support":
        """The intersection. Where both have groups, they are those of `self`."""
        return Support(
            _both(self.floor, other.floor, torch.maximum),
            _both(self.ceiling, other.ceiling, torch.minimum),
            _both(self.rows, other.rows, lambda *rows: torch.cat(rows, 1)),
            _both(self.limits, other.limits, lambda *limits: torch.cat(limits, 2)),
            _both(self.groups, other.groups, lambda own, _: own),
        )

    def __or__(self, other: "Support") -> "Support":
        """The least box that holds both. Sums are kept where both keep the same ones."""
        floor = None if self.floor is None or other.floor is None else torch.minimum(self.floor, other.floor)
        ceiling = None if self.ceiling is None or other.ceiling is None else torch.maximum(self.ceiling, other.ceiling)
        are_alike = self.groups is not None and other.groups is not None and torch.equal(self.groups, other.groups)
        return Support(floor, ceiling, groups=self.groups if are_alike else None)

    @property
    def is_box(self) -> bool:
        return self.rows is None and self.groups is None

    @property
    def is_everything(self) -> bool:
        return self.is_box and self.floor is None and self.ceiling is None

    def to(self, like: Tensor | str) -> "Support":
        return mapped(self, lambda part: None if part is None else part.to(like))

    def bounds(self, origins: Tensor) -> tuple[Tensor, Tensor]:
        """The floor and the ceiling [B, N, D] of scenarios that start at `origins`."""
        endless = origins.new_full((), torch.inf).expand_as(origins)
        floor = -endless if self.floor is None else torch.minimum(self.floor, origins)
        return floor, endless if self.ceiling is None else torch.maximum(self.ceiling, origins)

    def clamp(self, outcomes: Tensor, origins: Tensor | None = None) -> Tensor:
        """Between the floor and the ceiling, or no further out than their `origins`."""
        if self.floor is not None:
            outcomes = outcomes.clamp(min=self.floor if origins is None else torch.minimum(self.floor, origins))
        if self.ceiling is not None:
            outcomes = outcomes.clamp(max=self.ceiling if origins is None else torch.maximum(self.ceiling, origins))
        return outcomes

    def hold(self, outcomes: Tensor, origins: Tensor) -> Tensor:
        """Π: outcomes [B, N, D] projected onto the bounds and sums, and then drawn back until they meet the rows."""
        if self.groups is not None:
            outcomes = self._with_sums_kept(outcomes, origins, self.groups)
        outcomes = self.clamp(outcomes, origins)
        if self.rows is None or self.limits is None:
            return outcomes
        room, used = (self.limits - origins @ self.rows.mT).clamp(min=0), (outcomes - origins) @ self.rows.mT
        share = torch.where(used > room, room / used.clamp(min=tiny(used) ** 0.25), 1.0)
        return torch.lerp(origins, outcomes, share.amin(2, keepdim=True))

    def _with_sums_kept(self, outcomes: Tensor, origins: Tensor, groups: Tensor) -> Tensor:
        floor, ceiling = self.bounds(origins)
        held = outcomes
        for members in groups.split(1, 1):
            projected = onto_plane(outcomes, members, origins @ members.mT, floor, ceiling)
            held = torch.where(members > 0, projected, held)
        return held
