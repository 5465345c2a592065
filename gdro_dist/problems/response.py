"""The answer to one minimisation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.core.precision import wide
from gdro_dist.core.status import Status, of_ranks, verdict


@dataclass(frozen=True)
class BestResponse:
    """Decisions [B, ...], with how their search ended. The numbers are [B], in float64 on the host, or NaN."""

    decision: Tensor
    status: tuple[Status, ...]
    lower: Tensor  # a proved bound on the least value
    value: Tensor  # the loss that the search met at `decision`
    seems_convex: Tensor  # nothing that the search saw speaks against convexity

    @classmethod
    def of(cls, decision: Tensor, converged: Tensor | None = None, lower: Tensor | None = None) -> "BestResponse":
        """From a batched method; without `converged`, an exact one."""
        status = (Status.CONVERGED,) * len(decision) if converged is None else of_ranks(verdict(converged, True))
        unknown = torch.full((len(decision),), torch.nan, dtype=torch.float64)
        return cls(decision, status, unknown if lower is None else wide(lower), unknown, unknown.isnan())

    def take(self, index: Tensor | slice) -> "BestResponse":
        rows = torch.arange(len(self.status))[index.cpu() if isinstance(index, Tensor) else index]
        status = tuple(self.status[row] for row in rows.tolist())
        return BestResponse(self.decision[index], status, self.lower[rows], self.value[rows], self.seems_convex[rows])
