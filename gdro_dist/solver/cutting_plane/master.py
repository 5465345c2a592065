"""The mixed-integer program over the cuts, which HiGHS solves.

Beside the cuts on the whole objective, it keeps cuts on each scenario's own loss where the scenarios stay put. These
describe a piecewise linear loss in a few rounds, where the others would need hundreds.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import LinearConstraint

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.problems.mixed_integer import Program
from gdro_dist.problems.region import Region
from gdro_dist.solver.cutting_plane.cuts import Cuts

_MOST_SLOPES = 200_000  # scenarios times entries of the decision
_ROUNDING = 2e-6  # HiGHS's tolerances, in the program's units


class Master:
    """Its variables are the decision z, with x = origin + units · z; the objective; and each scenario's loss."""

    def __init__(self, cuts: Cuts, region: Region, origin: np.ndarray, units: np.ndarray, floor: float) -> None:
        self.cuts, self.region, self.origin, self.units, self.floor = cuts, region, origin, units, floor
        self.level, self.unit = cuts.value, cuts.best_sample().spread or 1.0
        adversary = cuts.objective.adversary
        is_small = isinstance(adversary, FixedPoints) and adversary.points.shape[1] * len(origin) <= _MOST_SLOPES
        self.adversary = (
            adversary
            if is_small and isinstance(adversary, FixedPoints) and adversary.problem.cloud_size is None
            else None
        )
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
                rows = torch.autograd.grad(
                    losses, decision, torch.eye(self.count).to(losses), is_grads_batched=True, retain_graph=True
                )[0]
            except RuntimeError:  # some operation has no batched backward pass
                rows = torch.stack([torch.autograd.grad(each, decision, retain_graph=True)[0] for each in losses])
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
        heights = cuts.heights + np.einsum("ij,ij->i", self.origin - cuts.origins, cuts.gradients)
        blocks = [
            [sparse.csr_array(cuts.gradients * self.units / self.unit), -np.ones((len(heights), 1)), None, None, None]
        ]
        limits = [(self.level - heights) / self.unit]
        if self.adversary is None or not self.laws:
            return [blocks[0][:2]], limits, -count
        own = sparse.csr_array(
            (-np.ones(len(self.scenarios)), (np.arange(len(self.scenarios)), self.scenarios)),
            (len(self.scenarios), count),
        )
        blocks += [
            [sparse.csr_array(self.slopes), None, own, None, None],
            [None, -np.ones((len(self.laws), 1)), np.array(self.laws), None, None],
        ]
        limits += [-self.heights, np.zeros(len(self.laws))]
        if (caps := self.adversary.caps()) is None:
            return [each[:3] for each in blocks], limits, 0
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
        matrix = sparse.block_array(
            [[each if each is None else sparse.csr_array(each) for each in row] for row in blocks]
        )
        floors = np.append((self.floor - self.level) / self.unit, np.full(extra - 1, -np.inf))
        floors[extra - max(more - 1, 0) :] = 0.0
        costs, rows = np.eye(1, size + extra, size)[0], LinearConstraint(matrix, ub=np.concatenate(limits))
        found = Program(region, self.origin, self.units, costs, rows, floors).solve(seconds, gap)
        bound = found.bound if np.isfinite(found.bound) else -np.inf
        return found.point, self.level + self.unit * (bound - _ROUNDING * (1 + abs(bound)))
