"""Entropic transport: one term bracketed by duality in float64, and a quick estimate for a batch that proves nothing.

OT_ε = min_π ⟨π, C⟩ + ε KL(π ‖ a ⊗ b), with uniform a [M] and b [N].
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.transport.assignment import squared_distances

RESIDUAL = 1e-7
_SWEEPS_PER_CHECK = 10
_NEWTON_STEPS = 60
_ESTIMATE_RESIDUAL, _SWEEPS, _CHECKS, _SELF_SWEEPS = 0.01, 4, 8, 4
_FLOOR = -40.0  # of a kernel's logarithm to base 2, which keeps slow denormal numbers out


@dataclass(frozen=True)
class Transport:
    plan: Tensor  # [M, N], with exact marginals
    potential: Tensor  # [N], a warm start for a nearby problem
    lower: float  # a dual value
    upper: float  # the cost of `plan`
    converged: bool


def _rows(cost: Tensor, potential: Tensor, epsilon: float) -> tuple[Tensor, Tensor]:
    """The c-transform f [M] of g, and the plan [M, N] of (f, g), whose row sums are exact."""
    rows, columns = cost.shape
    logits = (potential - cost).div_(epsilon)
    peak = logits.amax(1, keepdim=True)
    # The floor keeps products of entries clear of denormal numbers, which are very slow.
    kernel = logits.sub_(peak).clamp_(min=-200).exp_()
    total = kernel.sum(1, keepdim=True)
    return -epsilon * (peak + total.log() - math.log(columns))[:, 0], kernel.div_(total * rows)


def _residual(plan: Tensor) -> float:
    return float((plan.sum(0) - 1 / plan.shape[1]).abs().sum())


def _sinkhorn(cost: Tensor, potential: Tensor, epsilon: float, target: float, checks: int) -> Tensor:
    """Sinkhorn sweeps on a kernel with the log-domain potentials absorbed, so that nothing overflows."""
    rows, columns = cost.shape
    plan = _rows(cost, potential, epsilon)[1]
    scaling, marginal = torch.ones_like(potential), plan.sum(0)
    for _ in range(checks):
        if float((marginal * scaling - 1 / columns).abs().sum()) < target:
            break
        for _ in range(_SWEEPS_PER_CHECK):
            scaling = (marginal * columns).reciprocal_().clamp_(1e-30, 1e30)
            marginal = (plan @ scaling).mul_(rows).reciprocal_() @ plan
    return potential + epsilon * scaling.log()


def _newton(cost: Tensor, potential: Tensor, epsilon: float, target: float) -> Tensor:
    """Damped Newton ascent on the semi-dual, for the small ε at which Sinkhorn's sweeps stall."""
    rows, columns = cost.shape
    transform, plan = _rows(cost, potential, epsilon)
    for _ in range(_NEWTON_STEPS):
        residual = _residual(plan)
        if residual < target:
            break
        marginal = plan.sum(0)
        hessian = torch.diag(marginal + (1e-12 + 0.01 * residual) / columns) - rows * plan.T @ plan
        step = epsilon * torch.linalg.solve(hessian, 1 / columns - marginal)
        value = transform.mean() + potential.mean()
        for _ in range(30):
            transform, plan = _rows(cost, potential + step, epsilon)
            if transform.mean() + (potential + step).mean() >= value - 1e-14 * value.abs():
                break
            step = step / 2
        potential = potential + step
    return potential


def _bracket(cost: Tensor, potential: Tensor, epsilon: float) -> Transport:
    """Bounds from any potential: its dual value, and its plan rounded onto the marginals."""
    rows, columns = cost.shape
    transform, plan = _rows(cost, potential, epsilon)
    converged = _residual(plan) < 10 * RESIDUAL
    plan.mul_((1 / columns / plan.sum(0)).clamp(max=1))
    row_gap, column_gap = (1 / rows - plan.sum(1)).clamp(min=0), (1 / columns - plan.sum(0)).clamp(min=0)
    plan.addr_(row_gap, column_gap / column_gap.sum().clamp(min=1e-100))
    entropy = plan.flatten() @ plan.log().flatten() + math.log(rows * columns)
    upper = float(plan.flatten() @ cost.flatten() + epsilon * entropy)
    lower = float(transform.mean() + potential.mean())
    return Transport(plan, potential, min(lower, upper), max(lower, upper), converged)


def cross_transport(cost: Tensor, epsilon: float, start: Tensor | None = None) -> Transport:
    """OT_ε for cost [M, N]. A cold start anneals ε down from the spread of the costs."""
    potential = cost.new_zeros(cost.shape[1]) if start is None else start
    if start is None:
        stage = float((cost - cost.mean(0) - cost.mean(1, keepdim=True)).std(correction=0)) / 4
        potential = cost.mean(0)
        while stage > 2 * epsilon:
            potential = _sinkhorn(cost, potential, stage, 1e-2, 10)
            potential = _newton(cost, potential, stage, 3e-2)
            stage /= 4
    potential = _sinkhorn(cost, potential, epsilon, RESIDUAL, max(5, cost.shape[1] // 16))
    result = _bracket(cost, _newton(cost, potential, epsilon, RESIDUAL), epsilon)
    return result if result.converged or start is None else cross_transport(cost, epsilon)


def self_transport(cost: Tensor, epsilon: float) -> Transport:
    """OT_ε of a cloud with itself, by the symmetric fixed point, which converges in a few steps."""
    size = len(cost)
    kernel = (cost / -epsilon).clamp_(-200, 0).exp_().fill_diagonal_(1)
    scaling = kernel.mean(1).rsqrt()
    for _ in range(200):
        marginal = scaling * (kernel @ scaling) / size
        if float((marginal - 1).abs().mean()) < RESIDUAL / 10:
            break
        scaling = scaling * marginal.rsqrt()
    return _bracket(cost, epsilon * scaling.log(), epsilon)


def _times(rows: Tensor, kernel: Tensor) -> Tensor:
    return (rows[:, None] @ kernel)[:, 0]


def estimate_terms(x: Tensor, y: Tensor, epsilon: Tensor, potential: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """OT_ε(x, y) − ½ OT_ε(x, x) as [B], differentiable in x, for clouds [B, M, D], from y's last potential [B, M].

    Also the new potential, and whether the sweeps came near enough for the value to be of use [B].
    """
    points, size = x.detach(), x.shape[1]
    unit = (epsilon * math.log(2)).to(x)[:, None, None]
    logits = (potential[:, None] - squared_distances(points, y)).div_(unit)
    peak = logits.amax(2, keepdim=True)
    kernel, columns = logits.sub_(peak).clamp_(min=_FLOOR).exp2_(), torch.ones_like(potential)
    for _ in range(_CHECKS):
        for _ in range(_SWEEPS):
            before, rows = columns, _times(columns, kernel.mT).reciprocal()
            columns = _times(rows, kernel).reciprocal()
        is_near = (before / columns - 1).abs().mean(1) < _ESTIMATE_RESIDUAL
        if is_near.all():
            break
    rows = _times(columns, kernel.mT).reciprocal()
    potential = potential + unit[:, 0] * columns.log2()
    cross = (potential + unit[:, 0] * ((rows * size).log2() - peak[..., 0])).mean(1)

    self_kernel = squared_distances(points, points).div_(-unit).clamp_(_FLOOR, 0).exp2_()
    scaling = self_kernel.sum(2).rsqrt()
    for _ in range(_SELF_SWEEPS):
        scaling = (scaling / _times(scaling, self_kernel)).sqrt()
    pushed = _times(scaling, self_kernel)
    half_self = unit[:, 0, 0] * (size * scaling / pushed).log2().mean(1) / 2

    # By the envelope theorem, each point is drawn to where the cross plan sends it, and away from its own plan's.
    pulled = rows[..., None] * (kernel @ (columns[..., None] * y))
    slope = self_kernel @ (scaling[..., None] * points) / pushed[..., None] - pulled
    value = cross - half_self + 2 / size * (slope * (x - points)).sum((1, 2))
    return value, potential - potential.mean(1, keepdim=True), is_near
