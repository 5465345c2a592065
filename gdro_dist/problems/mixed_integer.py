"""Mixed-integer programs over a feasible set, made safe against rows such as amount ≤ 1e8 · switch.

HiGHS takes 1e-6 for a whole 0, which such a row turns into an amount of 100. So a large coefficient is first cut to
what the bounds allow. A row that stays too wide is left out, and its whole numbers are branched on here, exactly.
"""

from __future__ import annotations

import heapq
import itertools
import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from gdro_dist.core.errors import InputError
from gdro_dist.problems.region import Region

_SECONDS_TO_A_POINT = 60
_WIDEST = 1e4  # ratio of a whole number's coefficient to the largest other one, in the program's units
_PASSES = 4  # of bounds through the rows
_MET = 1e-6  # in the program's units


def _least_terms(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(rows > 0, rows * lower, np.where(rows < 0, rows * upper, 0.0))


def _implied_bounds(region: Region) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = region.lower, region.upper
    rows = np.vstack([region.rows, region.sums, -region.sums])
    limits = np.concatenate([region.limits, region.totals, -region.totals])
    for _ in range(_PASSES):
        terms = _least_terms(rows, lower, upper)
        finite, endless = np.nan_to_num(terms, neginf=0.0), np.isinf(terms)
        room = limits[:, None] - (finite.sum(1, keepdims=True) - finite)
        room += 1e-12 * np.abs(finite).sum(1, keepdims=True)  # for the rounding of that difference
        usable = endless.sum(1, keepdims=True) == endless
        ends = room / np.where(rows == 0, 1.0, rows)
        upper = np.minimum(upper, np.where(usable & (rows > 0), ends, np.inf).min(0, initial=np.inf))
        lower = np.maximum(lower, np.where(usable & (rows < 0), ends, -np.inf).max(0, initial=-np.inf))
    return lower, upper


def tightened(region: Region) -> Region:
    """The same whole-number points, where no switch's coefficient is larger than it takes to lift its row."""
    rows, limits = region.rows.copy(), region.limits.copy()
    lower, upper = _implied_bounds(region)
    for column in np.flatnonzero((region.steps > 0) & (region.lower == 0) & (region.upper == 1)):
        entries, others = rows[:, column].copy(), np.arange(len(lower)) != column
        most = -_least_terms(-rows[:, others], lower[others], upper[others]).sum(1)
        # A negative coefficient lifts its row at 1, and a positive one at 0. Twice the need leaves the bounds implied.
        need = 2 * np.maximum(most - (limits - np.maximum(entries, 0)), 0)
        cut = (need > 0) & (need < np.abs(entries) / 2)
        rows[cut, column] = np.sign(entries[cut]) * need[cut]
        limits[cut] -= np.maximum(entries[cut] - need[cut], 0)
    return replace(region, rows=rows, limits=limits)


@dataclass(frozen=True)
class Answer:
    point: np.ndarray | None  # x, if one was found in time
    bound: float  # no point costs less; ∞ if there is none
    value: float = np.inf


@dataclass(frozen=True)
class Program:
    """min costs · (z, e) over x = origin + units · z in the region, with more variables e ≥ floors and more rows."""

    region: Region
    origin: np.ndarray
    units: np.ndarray
    costs: np.ndarray
    more: LinearConstraint
    floors: np.ndarray

    def _rows(self, rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In z, less the fixed columns, each scaled by its largest continuous entry. Also which are too wide."""
        region = self.region
        fixed, whole = region.lower == region.upper, region.steps > 0
        room, scaled = limits - rows @ np.where(fixed, region.lower, self.origin), rows * self.units * ~fixed
        largest, continuous = np.abs(scaled).max(1, initial=0), np.abs(scaled * ~whole).max(1, initial=0)
        smallest = np.where(scaled != 0, np.abs(scaled), np.inf).min(1, initial=np.inf)
        sizes = np.where(continuous > 0, continuous, np.where(largest > 0, smallest, np.abs(limits) + 1))
        return scaled / sizes[:, None], room / sizes, largest > _WIDEST * sizes

    def _relaxed(self, seconds: float, gap: float) -> tuple[Answer, int | None]:
        """Without the rows that are too wide. Also the whole number to branch on, if the answer breaks one."""
        region, extra, whole = self.region, len(self.floors), self.region.steps > 0
        rows, room, wide = self._rows(region.rows, region.limits)
        sums, totals, _ = self._rows(region.sums, region.totals)
        matrix = sparse.csr_array(np.pad(np.vstack([rows[~wide], sums]), ((0, 0), (0, extra))))
        linear = LinearConstraint(matrix, np.append(room[~wide] - np.inf, totals), np.append(room[~wide], totals))
        lower, upper = ((end - self.origin) / self.units for end in (region.lower, region.upper))
        slack = 1e-9 * whole
        result = milp(
            self.costs,
            constraints=[self.more, linear],
            integrality=np.append(whole, np.zeros(extra)),
            bounds=Bounds(np.append(lower - slack, self.floors), np.append(upper + slack, [np.inf] * extra)),
            options={"time_limit": max(seconds, 0.01), "mip_rel_gap": gap},
        )
        bound = result.get("mip_dual_bound") if result.status in (0, 1) else np.inf if result.status == 2 else None
        if result.x is None:
            return Answer(None, -np.inf if bound is None else bound), None
        place = np.where(whole, result.x[: len(whole)].round(), result.x[: len(whole)])
        answer = Answer(self.origin + self.units * place + 0.0, -np.inf if bound is None else bound, result.fun)
        misses = (rows @ place - room) * wide
        return answer, int(np.abs(rows[misses.argmax()] * whole).argmax()) if misses.max(initial=0) > _MET else None

    def _branches(self, column: int, value: float) -> list[Program]:
        region, step, branches = self.region, self.region.steps[column], []
        for least, most in ((value, value), (region.lower[column], value - step), (value + step, region.upper[column])):
            lower, upper = region.lower.copy(), region.upper.copy()
            lower[column], upper[column] = least, most
            if least <= most:
                branches.append(replace(self, region=replace(region, lower=lower, upper=upper)))
        return branches

    def solve(self, seconds: float, gap: float) -> Answer:
        deadline, best, bounds, order = time.monotonic() + seconds, Answer(None, np.inf), [], itertools.count(0, -1)
        waiting = [(-np.inf, next(order), self)]
        while waiting and waiting[0][0] < best.value - gap * abs(np.nan_to_num(best.value)):
            least, _, program = heapq.heappop(waiting)
            answer, column = program._relaxed(deadline - time.monotonic(), gap)
            if column is None or answer.point is None or time.monotonic() > deadline:
                bounds.append(max(answer.bound, least))
                best = answer if column is None and answer.value < best.value else best
                continue
            for branch in program._branches(column, answer.point[column]):
                heapq.heappush(waiting, (max(answer.bound, least), next(order), branch))
        return replace(best, bound=min(bounds + [least for least, *_ in waiting]))


def nearest_whole(region: Region, point: np.ndarray) -> np.ndarray:
    """A feasible point with its whole numbers whole: the rounded one if that will do, or else the nearest in ℓ₁."""
    whole, size = region.steps > 0, len(point)
    rounded = np.where(whole, point.round(), point).clip(region.lower, region.upper) + 0.0
    if region.excess(rounded) <= 1e-12:
        return rounded
    eye, ones = sparse.eye_array(size), np.ones(size)
    distances = LinearConstraint(sparse.block_array([[eye, -eye], [-eye, -eye]]), ub=np.append(point, -point))
    costs = np.append(0 * ones, np.where(whole, 1.0, 1e-3 / (1 + np.abs(point).max())))
    program = Program(region, 0 * ones, ones, costs, distances, 0 * ones)
    answer = program.solve(_SECONDS_TO_A_POINT, 0.05)
    if answer.point is None:
        cause = "No decision meets" if answer.bound == np.inf else "No decision was found in time that meets"
        raise InputError(f"{cause} all the constraints in whole numbers. Check them, or give an `initial` that does.")
    return region.pinned(answer.point).nearest(answer.point)
