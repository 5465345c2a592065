"""The master problem of outer approximation: a mixed-integer program over the cuts.

    min θ    subject to    θ ≥ each cut on the objective,  x feasible and whole.

Where the scenarios stay put, it also has a variable t_i for each scenario's own loss, with t_i ≥ each cut on that loss
and θ ≥ p · t for each worst law p met so far. These multicuts (Birge and Louveaux, 1988) describe a piecewise linear
loss in a few rounds, where cuts on the whole objective would need hundreds. Where the ball only caps each probability,
as CVaR's does, its whole dual is written out: θ ≥ τ + Σ_i cap_i e_i, with e_i ≥ t_i − τ and e_i ≥ 0.
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import LinearConstraint
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.problems.mixed_integer import Program
from gdro_dist.problems.region import Region
from gdro_dist.solver.cutting_plane.cuts import Cuts

_MOST_SLOPES = 200_000  # scenarios times entries of the decision
_ROUNDING = 2e-6  # HiGHS's tolerances, in the program's units
_FALLS_SHORT = 1e-8  # in the same units


def _losses_and_jacobian(law: FixedPoints, decision: Tensor) -> tuple[Tensor, Tensor]:
    """[M] and [M, K], for one context."""
    with torch.enable_grad():
        losses = law.losses(decision.requires_grad_(), law.points)[0]
        try:
            picks = torch.eye(len(losses)).to(losses)
            rows = torch.autograd.grad(losses, decision, picks, is_grads_batched=True, retain_graph=True)[0]
        except RuntimeError:  # some operation has no batched backward pass
            rows = torch.stack([torch.autograd.grad(loss, decision, retain_graph=True)[0] for loss in losses])
    return losses.detach(), rows.flatten(1)


class Master:
    """Its variables are (z, θ, t, τ, e), with x = origin + units · z. Losses are counted from `level`, in `unit`."""

    def __init__(self, cuts: Cuts, region: Region, origin: np.ndarray, units: np.ndarray, floor: float) -> None:
        self.cuts, self.region, self.origin, self.units, self.floor = cuts, region, origin, units, floor
        self.level, self.unit = cuts.value, cuts.best_sample().spread or 1.0

        oracle = cuts.objective.oracle
        is_small = oracle.points.shape[1] * len(origin) <= _MOST_SLOPES
        self.law = (
            oracle if isinstance(oracle, FixedPoints) and oracle.problem.cloud_size is None and is_small else None
        )
        self.scenarios = np.zeros(0, int)  # that of each multicut
        self.slopes, self.heights = np.zeros((0, len(origin))), np.zeros(0)
        self.worst_laws: list[np.ndarray] = []

    def learn(self, point: np.ndarray) -> None:
        """Each scenario's cut at `point`, where the cuts so far fall short of its loss."""
        if self.law is None:
            return
        point = self.cuts.nudged(point)
        losses, jacobian = _losses_and_jacobian(self.law, self.cuts.objective.decision(point))
        place = (point - self.origin) / self.units
        values, slopes = (losses.numpy() - self.level) / self.unit, jacobian.numpy() * self.units / self.unit

        known = np.full(len(values), -np.inf)
        np.maximum.at(known, self.scenarios, self.heights + self.slopes @ place)
        new = np.flatnonzero((values > known + _FALLS_SHORT) & np.isfinite(slopes).all(1))
        self.scenarios = np.append(self.scenarios, new)
        self.slopes = np.vstack([self.slopes, slopes[new]])
        self.heights = np.append(self.heights, (values - slopes @ place)[new])
        if self.law.ball is not None or not self.worst_laws:
            self.worst_laws.append(self.law.worst(losses[None])[0].numpy())

    def _rows(self) -> tuple[list[list[Any]], list[np.ndarray], list[np.ndarray]]:
        """Blocks of rows, their upper limits, and the floors of the variables after z."""
        heights = self.cuts.planes_at(self.origin)
        blocks: list[list[Any]] = [[self.cuts.gradients * self.units / self.unit, -np.ones((len(heights), 1))]]
        limits, floors = [(self.level - heights) / self.unit], [np.array([(self.floor - self.level) / self.unit])]
        if self.law is None or not self.worst_laws:
            return blocks, limits, floors

        laws = np.array(self.worst_laws)
        count, eye = laws.shape[1], sparse.eye_array(laws.shape[1], format="csr")
        blocks += [[self.slopes, None, -eye[self.scenarios]], [None, -np.ones((len(laws), 1)), laws]]
        limits += [-self.heights, np.zeros(len(laws))]
        floors.append(np.full(count, -np.inf))
        if (caps := self.law.caps()) is not None:
            one = np.ones((1, 1))
            blocks += [[None, -one, None, one, caps.numpy()], [None, None, eye, -np.ones((count, 1)), -eye]]
            limits.append(np.zeros(1 + count))
            floors += [np.array([-np.inf]), np.zeros(count)]
        return blocks, limits, floors

    def solve(self, seconds: float, gap: float) -> tuple[np.ndarray | None, float]:
        """The best point under the cuts, if one was found in time, and a lower bound on the objective."""
        blocks, limits, floors = self._rows()
        padded = [row + [None] * (len(blocks[-1]) - len(row)) for row in blocks]
        matrix = sparse.block_array(
            [[part if part is None else sparse.csr_array(part) for part in row] for row in padded]
        )
        costs = np.zeros(matrix.shape[1])
        costs[len(self.origin)] = 1

        rows = LinearConstraint(matrix, ub=np.concatenate(limits))
        answer = Program(self.region, self.origin, self.units, costs, rows, np.concatenate(floors)).solve(seconds, gap)
        bound = answer.bound if np.isfinite(answer.bound) else -np.inf
        return answer.point, self.level + self.unit * (bound - _ROUNDING * (1 + abs(bound)))
