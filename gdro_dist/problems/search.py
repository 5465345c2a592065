"""The search for one context's decision: which algorithm a feasible set gets, and what its end means."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gdro_dist.errors import notice
from gdro_dist.optimize.cuts import Cuts
from gdro_dist.optimize.lattice import descend_on_lattice
from gdro_dist.optimize.objective import Objective
from gdro_dist.optimize.search import Optimum, descend, scales_at
from gdro_dist.precision import wide
from gdro_dist.problems.descent import adam_direction
from gdro_dist.problems.region import Region, Shape
from gdro_dist.status import Status

MAX_SEARCHED = 400  # entries of a decision; past it the search's dense algebra is too slow


@dataclass(frozen=True)
class BestResponse:
    """Decisions [B, ...], with how their search ended."""

    decision: Tensor
    status: tuple[Status, ...]
    lower: Tensor  # [B], float64 on the host: a bound on the least value if the loss is convex, else NaN
    seems_convex: Tensor  # [B], on the host: nothing that the search saw speaks against convexity

    @classmethod
    def of(cls, decision: Tensor, converged: Tensor | None = None, lower: Tensor | None = None) -> "BestResponse":
        """From a batched method; without `converged`, an exact one."""
        passed = [True] * len(decision) if converged is None else converged.tolist()
        status = tuple(Status.CONVERGED if each else Status.BUDGET_EXHAUSTED for each in passed)
        lower = torch.full((len(decision),), torch.nan) if lower is None else lower
        return cls(decision, status, wide(lower), torch.ones(len(decision), dtype=torch.bool))

    def take(self, index: Tensor) -> "BestResponse":
        rows = torch.arange(len(self.status))[index.cpu() if isinstance(index, Tensor) else index]
        status = tuple(self.status[row] for row in rows.tolist())
        return BestResponse(self.decision[index], status, self.lower[rows], self.seems_convex[rows])


def _projected_adam(objective: Objective, region: Region, start: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """For a set or a size that the search cannot take. It has no stopping test."""
    scales, separable = (
        scales_at(objective, region, start),
        not (region.projection or len(region.sums) + len(region.rows)),
    )
    scales = scales if separable else np.median(scales)
    point, best, moments = start, (start, np.inf), torch.zeros(2, len(start), dtype=torch.float64)
    for step in range(steps):
        found = objective.sample(point)
        best = (point, found.value) if found.value < best[1] else best
        if objective.is_spent or not np.isfinite(found.gradient).all():
            break
        gradient = torch.from_numpy(found.gradient)
        squares = gradient.square() if separable else gradient.square().mean().expand_as(gradient)
        direction = adam_direction(gradient, squares, moments[0], moments[1], step + 1, (0.85, 0.98)).numpy()
        point = region.feasible(point - scales * 1e-5 ** ((step / steps) ** 2.5) * direction)
    return best


def search(
    objective: Objective, region: Region, start: Tensor, steps: int, declared: bool, seems_convex: bool = True
) -> BestResponse:
    """The best decision [1, ...] from a feasible `start` [...]. `declared` says that the loss is convex."""
    point = wide(start).flatten().numpy()
    point = region.feasible(point) if start.dtype != torch.float64 else point
    cuts = Cuts(objective, region, steps * max(4, len(point) // 2), seems_convex)
    with np.errstate(all="ignore"):
        if len(point) > MAX_SEARCHED or region.shape is Shape.IRREGULAR:
            cause = "has too many entries" if len(point) > MAX_SEARCHED else "lies in a set that is not convex"
            notice(f"The decision {cause} for a proof of optimality, so it gets {steps} steps of projected descent.")
            found, cuts.calls = Optimum(*_projected_adam(objective, region, point, steps), -np.inf, False, True), 0
        elif region.shape is Shape.LATTICE:
            found = descend_on_lattice(cuts, point)
        else:
            found = descend(cuts, point, trusted=declared)
        if region.shape is Shape.RETRACTED and cuts.left_the_set:
            notice("The projection does not give the nearest feasible point, so no optimum is proved. Try gd.Polytope.")
            other = _projected_adam(objective, region, found.point, steps)
            found = replace(found, point=other[0], value=other[1]) if other[1] < found.value else found
    if declared and objective.exact and not found.seems_convex and np.isfinite(found.value):
        notice("The loss was declared convex, but its values and slopes say otherwise. There is no lower bound.")
    spent = cuts.calls <= 0 or objective.is_spent
    status = Status.CONVERGED if found.converged else Status.BUDGET_EXHAUSTED if spent else Status.STALLED
    return BestResponse(
        torch.from_numpy(found.point.copy()).view(1, *start.shape).to(start),
        (status if np.isfinite(found.value) else Status.NON_FINITE,),
        torch.tensor([found.lower if declared and np.isfinite(found.lower) else np.nan], dtype=torch.float64),
        torch.tensor([found.seems_convex]),
    )
