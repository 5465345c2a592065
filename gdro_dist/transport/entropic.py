"""One entropic transport term, solved to a residual test and bracketed by duality.

OT_ε = min_π ⟨π, C⟩ + ε KL(π ‖ a ⊗ b), with uniform a [M] and b [N]. Everything here is float64.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

RESIDUAL = 1e-7
_SWEEPS_PER_CHECK = 10
_NEWTON_STEPS = 60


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
