"""Whole-number decisions, by outer approximation.

The relaxed problem gives the first cuts. Then a mixed-integer program over the cuts, the master, proposes the whole
numbers and a lower bound, and the other entries are solved for those. For a convex loss the two meet.

Where the scenarios stay put, the master also keeps cuts on each scenario's own loss. These describe a piecewise linear
loss in a few rounds, where cuts on the whole objective would need hundreds.
"""

import contextlib
import itertools
import time
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import LinearConstraint

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.core.errors import InputError
from gdro_dist.problems.mixed_integer import Program
from gdro_dist.problems.region import Region, Shape, has_moved
from gdro_dist.solver.cutting_plane.cuts import Cuts
from gdro_dist.solver.cutting_plane.frame import scales_at
from gdro_dist.solver.cutting_plane.level import Optimum, search
from gdro_dist.solver.cutting_plane.long_decisions import search_by_programs

_SWAPS = 200
_ACCEPTED = 10  # tolerances, for an exact objective
_MOST_DENSE = 400
_KEPT_CUTS = 3  # per entry, of each search over the other entries
_IDLE_ROUNDS = 3
_MOST_SLOPES = 200_000  # scenarios times entries of the decision
_ROUNDING = 2e-6  # HiGHS's tolerances, in the program's units


class Master:
    """Its variables are the decision z, with x = origin + units · z; the objective; and each scenario's loss."""

    def __init__(self, cuts: Cuts, region: Region, origin: np.ndarray, units: np.ndarray, floor: float) -> None:
        self.cuts, self.region, self.origin, self.units, self.floor = cuts, region, origin, units, floor
        self.level, self.unit = cuts.value, cuts.best_sample().spread or 1.0
        adversary = cuts.objective.adversary
        self.adversary: FixedPoints | None = None
        if isinstance(adversary, FixedPoints) and adversary.problem.cloud_size is None:
            self.adversary = adversary if adversary.points.shape[1] * len(origin) <= _MOST_SLOPES else None
        self.count = 0 if self.adversary is None else self.adversary.points.shape[1]
        self.scenarios, self.slopes, self.heights = np.zeros(0, int), np.zeros((0, len(origin))), np.zeros(0)
        self.laws: list[np.ndarray] = []

    def learn(self, point: np.ndarray) -> None:
        """Each scenario's cut at `point`, where the cuts so far fall short of its loss."""
        if self.adversary is None:
            return
        adversary, objective = self.adversary, self.cuts.objective
        decision = objective.decision(self.cuts.nudged(point))
        with torch.enable_grad():
            losses = adversary.losses(decision.requires_grad_(), adversary.points)[0]
            try:
                picks = torch.eye(self.count).to(losses)
                rows = torch.autograd.grad(losses, decision, picks, is_grads_batched=True, retain_graph=True)[0]
            except RuntimeError:  # some operation has no batched backward pass
                rows = torch.stack([torch.autograd.grad(loss, decision, retain_graph=True)[0] for loss in losses])
        place, losses = (decision.detach().numpy().ravel() - self.origin) / self.units, losses.detach()
        slopes, values = rows.flatten(1).numpy() * self.units / self.unit, (losses.numpy() - self.level) / self.unit
        known = np.full(self.count, -np.inf)
        np.maximum.at(known, self.scenarios, self.heights + self.slopes @ place)
        new = np.flatnonzero((values > known + 1e-8) & np.isfinite(slopes).all(1))
        self.scenarios, self.slopes = np.append(self.scenarios, new), np.vstack([self.slopes, slopes[new]])
        self.heights = np.append(self.heights, (values - slopes @ place)[new])
        if not (self.laws and adversary.ball is None):
            self.laws.append(adversary.worst(losses[None])[0].numpy())

    def _rows(self) -> tuple[list[list], list[np.ndarray], int]:
        """Blocks of rows ≤ limits over (z, objective, losses, threshold, excesses), and the count of the last two."""
        cuts, count = self.cuts, self.count
        heights = cuts.planes_at(self.origin)
        blocks: list[list] = [[cuts.gradients * self.units / self.unit, -np.ones((len(heights), 1)), None, None, None]]
        limits = [(self.level - heights) / self.unit]
        if self.adversary is None or not self.laws:
            return [blocks[0][:2]], limits, -count
        negated = -sparse.eye_array(count, format="csr")[self.scenarios]
        blocks += [
            [self.slopes, None, negated, None, None],
            [None, -np.ones((len(self.laws), 1)), np.array(self.laws), None, None],
        ]
        limits += [-self.heights, np.zeros(len(self.laws))]
        if (caps := self.adversary.caps()) is None:
            return [block[:3] for block in blocks], limits, 0
        # Where the ball only caps each probability, the worst case is a threshold plus the capped excesses over it.
        eye = sparse.eye_array(count)
        blocks += [
            [None, -np.ones((1, 1)), None, np.ones((1, 1)), caps.numpy()],
            [None, None, eye, -np.ones((count, 1)), -eye],
        ]
        return blocks, [*limits, np.zeros(1 + count)], 1 + count

    def solve(self, seconds: float, gap: float) -> tuple[np.ndarray | None, float]:
        """The best point under the cuts, if one was found in time, and a lower bound on the objective."""
        (blocks, limits, more), region, size = self._rows(), self.region, len(self.origin)
        extra = 1 + self.count + more
        matrix = sparse.block_array([[b if b is None else sparse.csr_array(b) for b in row] for row in blocks])
        floors = np.append((self.floor - self.level) / self.unit, np.full(extra - 1, -np.inf))
        floors[extra - max(more - 1, 0) :] = 0.0
        costs, rows = np.eye(1, size + extra, size)[0], LinearConstraint(matrix, ub=np.concatenate(limits))
        answer = Program(region, self.origin, self.units, costs, rows, floors).solve(seconds, gap)
        bound = answer.bound if np.isfinite(answer.bound) else -np.inf
        return answer.point, self.level + self.unit * (bound - _ROUNDING * (1 + abs(bound)))


class _Incumbent:
    """The best feasible point so far. Every point that is tried adds its cut."""

    def __init__(self, cuts: Cuts, region: Region, master: Master, trusted: bool) -> None:
        self.cuts, self.region, self.master, self.trusted = cuts, region, master, trusted
        self.tried: dict[bytes, tuple[np.ndarray, int]] = {}  # each point, and its cut's place
        self.completed: set[bytes] = set()

    def best(self) -> tuple[np.ndarray, float]:
        return min(((point, self.cuts.values[row]) for point, row in self.tried.values()), key=lambda pair: pair[1])

    def _allows(self, point: np.ndarray) -> bool:
        within = (self.region.lower <= point) & (point <= self.region.upper) | (self.region.steps == 0)
        return within.all() and self.region.pinned(point).excess(point, 1e-7) <= 1e-7

    def offer(self, point: np.ndarray, thorough: bool = False) -> None:
        if self.region.is_probed:
            point = self.region.feasible(point)
        if self._allows(point) and (thorough or (point + 0.0).tobytes() not in self.tried):
            self.cuts.calls = max(self.cuts.calls, 1)
            if np.isfinite(self.cuts.add(point, thorough).value):
                self.tried[(point + 0.0).tobytes()] = point + 0.0, len(self.cuts.values) - 1

    def complete(self, point: np.ndarray, calls: int) -> None:
        """Try these whole numbers with the best values of the other entries."""
        rest = replace(self.cuts.region, steps=self.region.steps).pinned(point)
        key = (point[self.region.steps > 0] + 0.0).tobytes()
        with contextlib.suppress(InputError):  # the program's tolerance may have hidden that they do not fit
            self.offer(point := rest.nearest(point))
            self.master.learn(point)
            if key not in self.completed and (rest.lower < rest.upper).sum() > 0 and len(point) <= _MOST_DENSE:
                self.completed.add(key)
                inner = Cuts(self.cuts.objective, rest, calls, self.cuts.convex)
                inner.rechecks = False
                best = search(inner, point, self.trusted)
                if np.isfinite(best.value):
                    closest = inner.clearances().argsort()[: _KEPT_CUTS * len(point)]
                    self.cuts.adopt(inner.origins[closest], inner.heights[closest], inner.gradients[closest])
                    self.offer(best.point)
                    self.master.learn(best.point)

    def improve(self, deadline: float) -> None:
        """Step one whole number up or down, or one up and another down, until nothing gains."""
        moves = np.diag(self.region.steps)[self.region.steps > 0]
        while time.monotonic() < deadline:
            point, value = self.best()
            for move in [*moves, *-moves]:
                self.offer(point + move)
            swaps = [up - down for up, down in itertools.permutations(moves[:60], 2)] if self.best()[1] >= value else []
            slope = self.cuts.gradients[self.tried[point.tobytes()][1]]
            for move in sorted(swaps, key=lambda move: slope @ move)[:_SWAPS]:
                self.offer(point + move)
            if self.best()[1] >= value:
                return


def search_integers(cuts: Cuts, start: np.ndarray, trusted: bool, seconds: float) -> Optimum:
    """From the feasible `start`. It has converged only if the programs close the gap, which needs a convex loss."""
    region, objective, calls, deadline = cuts.region, cuts.objective, cuts.calls, time.monotonic() + seconds
    cuts.region, cuts.rechecks = replace(region, projection=None, shape=Shape.CONVEX, steps=np.zeros(0)), False
    relaxed = search(cuts, start, trusted) if len(start) <= _MOST_DENSE else search_by_programs(cuts, start, 10)
    if np.isnan(relaxed.value):
        return replace(relaxed, point=start)
    whole, lower = region.steps > 0, relaxed.lower
    units = np.where(whole, region.steps, 1.0 if whole.all() else scales_at(objective, cuts.region, relaxed.point))
    origin = np.where(whole, start + units * ((relaxed.point - start) / units).round(), relaxed.point)
    master = Master(cuts, region, origin, np.where(units > 0, units, 1.0), lower)
    incumbent, idle = _Incumbent(cuts, region, master, trusted), 0
    master.learn(relaxed.point)
    incumbent.offer(start)
    incumbent.complete(origin.clip(region.lower, region.upper), calls)
    if not incumbent.tried:
        return Optimum(start)

    def wanted() -> float:
        point, value = incumbent.best()
        spread = max(cuts.spreads[incumbent.tried[point.tobytes()][1]], 0.01 * abs(value))
        gap = objective.tolerance * min(spread, max(abs(value), 0.01 * spread))
        return max((_ACCEPTED if objective.exact else 2) * gap, 1e-5 * master.unit)

    def is_closed() -> bool:
        if incumbent.best()[1] - lower <= wanted() and not objective.exact:
            incumbent.offer(incumbent.best()[0], thorough=True)
        return incumbent.best()[1] - lower <= wanted()

    if not (trusted and relaxed.seems_convex):
        incumbent.improve(deadline)
    converged = relaxed.seems_convex and is_closed()
    while relaxed.seems_convex and not converged and idle < _IDLE_ROUNDS and time.monotonic() < deadline:
        room = max(incumbent.best()[1] - master.level, wanted())
        point, bound = master.solve(deadline - time.monotonic(), min(0.3 * wanted() / room, 0.1))
        before, lower = (len(incumbent.tried), len(master.heights), lower), max(lower, bound)
        if point is not None and not (converged := is_closed()):
            incumbent.complete(point, calls)
        converged = is_closed()
        # A point that a projection moves breaks a rule that the programs cannot see.
        is_lost = point is None or (region.is_probed and has_moved(point, region.feasible(point), 1e-6))
        is_idle = before == (len(incumbent.tried), len(master.heights), lower)
        idle = _IDLE_ROUNDS if is_lost else (idle + 1) * is_idle
    if not converged or not trusted:
        incumbent.improve(deadline)
    (point, value), cuts.calls = incumbent.best(), int(time.monotonic() < deadline)
    is_below = max(cuts.planes_at(point).max(), lower) <= value + wanted()
    seems_convex = relaxed.seems_convex and is_below and -cuts.clearances().min() <= wanted()
    return Optimum(point, value, lower if seems_convex else -np.inf, bool(converged and seems_convex), seems_convex)
