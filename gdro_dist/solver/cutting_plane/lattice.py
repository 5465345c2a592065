"""Whole-number decisions: round the relaxed optimum, search its neighbours, and close the gap by integer programs."""

import contextlib
import itertools
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from gdro_dist.problems.region import Region, Shape, has_moved
from gdro_dist.solver.cutting_plane.cuts import Cuts, OutOfCalls
from gdro_dist.solver.cutting_plane.frame import scales_at
from gdro_dist.solver.cutting_plane.level import Optimum, search

_PROGRAMS, _NODES = 40, 2000
_SWAPS = 200
_WINDOW = 50  # steps or scales around the relaxed optimum, where a coordinate has no bound


class _Incumbent:
    def __init__(self, cuts: Cuts, region: Region) -> None:
        self.cuts, self.region = cuts, region
        self.rows: dict[bytes, tuple[np.ndarray, int | None]] = {}  # each feasible point tried, and its cut

    def offer(self, wanted: np.ndarray) -> None:
        point = self.region.feasible(wanted) + 0.0
        if point.tobytes() not in self.rows:
            finite = np.isfinite(self.cuts.add(point).value)
            self.rows[point.tobytes()] = point, len(self.cuts.values) - 1 if finite else None

    def best(self) -> tuple[np.ndarray, float]:
        valued = [(point, np.inf if row is None else self.cuts.values[row]) for point, row in self.rows.values()]
        return min(valued, key=lambda pair: pair[1])

    def improve(self) -> None:
        """Step one coordinate up or down, or one up and another down, until nothing gains."""
        moves = np.diag(self.region.steps)[self.region.steps > 0]
        while True:
            point, value = self.best()
            for move in [*moves, *-moves]:
                self.offer(point + move)
            swaps = [up - down for up, down in itertools.permutations(moves, 2)] if self.best()[1] >= value else []
            slope = self.cuts.gradients[np.abs(self.cuts.points - point).sum(1).argmin()]
            for move in sorted(swaps, key=lambda move: slope @ move)[:_SWAPS]:
                self.offer(point + move)
            if self.best()[1] >= value:
                return


def _integer_program(cuts: Cuts, region: Region, origin: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, float]:
    """The lattice point that is best under the cuts, and a bound on their value there. x = origin + units · z."""
    unit = cuts.best_sample().spread or abs(cuts.value) or 1.0
    heights = (cuts.heights + np.einsum("ij,ij->i", origin - cuts.origins, cuts.gradients) - cuts.value) / unit
    constraints = [LinearConstraint(np.c_[cuts.gradients * units / unit, -np.ones_like(heights)], ub=-heights)]
    if len(region.sums):
        constraints.append(LinearConstraint(np.c_[region.sums * units, np.zeros(len(region.sums))], 0, 0))
    ends = [
        np.nan_to_num((end - origin) / units, posinf=np.inf, neginf=-np.inf) for end in (region.lower, region.upper)
    ]
    middle = (cuts.point - origin) / units
    low = np.where(np.isfinite(ends[0]), ends[0] - 1e-9, middle - _WINDOW)
    high = np.where(np.isfinite(ends[1]), ends[1] + 1e-9, middle + _WINDOW)
    found = milp(
        np.append(np.zeros_like(origin), 1.0),
        constraints=constraints,
        integrality=np.append(region.steps > 0, False),
        bounds=Bounds(np.append(low, -np.inf), np.append(high, np.inf)),
        options={"node_limit": _NODES},
    )
    if found.x is None:
        return origin, -np.inf
    steps = np.where(region.steps > 0, found.x[:-1].round(), found.x[:-1])
    return origin + units * steps, cuts.value + unit * found.mip_dual_bound


def search_lattice(cuts: Cuts, start: np.ndarray) -> Optimum:
    """It has converged only if the integer programs prove it, which needs a convex loss."""
    region = cuts.region
    cuts.region = replace(region, projection=None, shape=Shape.CONVEX)
    relaxed = search(cuts, start, trusted=False)
    if np.isnan(relaxed.value):
        return replace(relaxed, point=start)
    incumbent, converged = _Incumbent(cuts, region), False
    cuts.calls = max(cuts.calls, 1)
    incumbent.offer(relaxed.point)
    units = np.where(region.steps > 0, region.steps, scales_at(cuts.objective, cuts.region, relaxed.point))
    with contextlib.suppress(OutOfCalls):
        incumbent.offer(start)
        incumbent.improve()
        for _ in range(_PROGRAMS * relaxed.seems_convex):
            point, bound = _integer_program(cuts, region, incumbent.best()[0], units)
            tried = len(incumbent.rows)
            incumbent.offer(point)
            converged = incumbent.best()[1] - bound <= (10 if cuts.objective.exact else 1) * cuts.gap_to_reach()
            # A point that the projection moves breaks a rule that the programs cannot see.
            if converged or len(incumbent.rows) == tried or has_moved(point, region.feasible(point)):
                break
        if not converged:
            incumbent.improve()
    return Optimum(*incumbent.best(), -np.inf, bool(converged), relaxed.seems_convex)
