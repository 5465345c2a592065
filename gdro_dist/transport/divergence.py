"""The debiased Sinkhorn divergence under the cost ‖y − y′‖²."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, require_positive
from gdro_dist.core.tensors import as_floats, join_rows, take_rows
from gdro_dist.transport.assignment import best_pairing, paired_cost, squared_distances
from gdro_dist.transport.entropic import Transport, cross_transport, self_transport

MAX_POINTS = 8192
ASSIGNMENT_TOLERANCE = 0.01
_MAX_REPEATED_POINTS = 1024
_MAX_HOST_POINTS = 512


@dataclass(frozen=True)
class Divergence:
    """One entry per pair of clouds. `value` is differentiable; lower ≤ the true divergence ≤ upper.

    converged: whether the iterations met their test.

    >>> found = gd.sinkhorn_divergence(scenarios[0] + 1, scenarios[0], epsilon=0.5)
    >>> bool(found.lower <= 1 <= found.upper)
    True
    """

    value: Tensor
    lower: Tensor
    upper: Tensor
    converged: Tensor


def default_epsilon(cloud: Tensor) -> Tensor:
    """ε [...] in proportion to the total variance of cloud [..., M, D], so that units do not matter."""
    return 2.5e-5 * cloud.detach().double().var(-2, correction=0).sum(-1)


def sinkhorn_divergence(
    x: Any, y: Any, epsilon: float | None = None, *, tolerance: float = ASSIGNMENT_TOLERANCE
) -> Divergence:
    """S_ε(x, y) = OT_ε(x, y) − ½ OT_ε(x, x) − ½ OT_ε(y, y) between equally weighted clouds.

    x is [M, D] or [B, M, D], and y is [N, D] or [B, N, D]. Unless `epsilon` gives it, ε is 2.5e-5 of y's variance.
    Since |S_ε − W₂²| ≤ ε log M, an exact assignment answers whenever that slack is at most
    `tolerance` · W₂²; otherwise, and always at `tolerance=0`, Sinkhorn runs to a residual test.
    First derivatives follow from the envelope theorem.

    >>> round(float(gd.sinkhorn_divergence(scenarios[0] + 3, scenarios[0]).value), 2)  # a shift costs its square
    9.0
    """
    x, y = as_floats(x, "x"), as_floats(y, "y")
    _check_clouds(x, y)
    if epsilon is not None:
        require_positive("epsilon", epsilon)
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 0 and below 1, got {tolerance!r}.")
    batched = max(x.ndim, y.ndim) == 3
    count = len(x) if x.ndim == 3 else len(y) if batched else 1
    x, y = x.expand(count, -1, -1), y.expand(count, -1, -1)
    epsilons = default_epsilon(y) if epsilon is None else torch.full((count,), epsilon, dtype=torch.float64)
    result = batch_divergence(x, y, epsilons, tolerance)
    return result if batched else take_rows(result, 0)


def _check_clouds(x: Tensor, y: Tensor) -> None:
    shapes = f"got {list(x.shape)} and {list(y.shape)}"
    if x.ndim not in (2, 3) or y.ndim not in (2, 3) or 0 in (*x.shape, *y.shape):
        raise InputError(f"Clouds must be [M, D] or [B, M, D] and not empty; {shapes}. In 1-D use x[:, None].")
    if x.shape[-1] != y.shape[-1] or (x.ndim == y.ndim == 3 and len(x) != len(y)):
        raise InputError(f"Clouds must agree in their dimension D and batch size B; {shapes}.")
    if max(x.shape[-2], y.shape[-2]) > MAX_POINTS:
        raise InputError(f"A cloud may hold at most {MAX_POINTS} points; {shapes}. Subsample it.")
    if not (x.isfinite().all() and y.isfinite().all()):
        raise InputError("A cloud holds NaN or infinity. Remove those points.")


def batch_divergence(x: Tensor, y: Tensor, epsilon: Tensor, tolerance: float = ASSIGNMENT_TOLERANCE) -> Divergence:
    """The divergence for x [B, M, D], y [B, N, D] and ε [B]. A non-finite pair gives NaN."""
    dtype, device = torch.promote_types(x.dtype, y.dtype), x.device
    if max(x.shape[1], y.shape[1]) <= _MAX_HOST_POINTS:  # a device would be waited for many times a pair
        x, y = x.cpu(), y.cpu()
    pairs = zip(x.double(), y.double(), epsilon.tolist())
    exact = join_rows([_one_pair(first, second, eps, tolerance) for first, second, eps in pairs])
    # Widened so that rounding to the inputs' precision cannot carry a bound past the truth.
    rounding = 2 * torch.finfo(dtype).eps
    lower, upper = (exact.lower * (1 - rounding)).to(dtype), (exact.upper * (1 + rounding)).to(dtype)
    return Divergence(*(part.to(device) for part in (exact.value.to(dtype), lower, upper, exact.converged)))


def _single(value: Tensor, lower: float, upper: float, converged: bool = True) -> Divergence:
    bounds = value.new_tensor([[lower], [upper]]).clamp(min=0)
    return Divergence(value[None], bounds[0], bounds[1], torch.tensor([converged], device=value.device))


def _one_pair(x: Tensor, y: Tensor, epsilon: float, tolerance: float) -> Divergence:
    rows, columns = len(x), len(y)
    if not math.isfinite(float(x.detach().sum() + y.detach().sum())):
        return _single(x.sum() * math.nan, math.nan, math.nan, converged=False)
    if x.shape == y.shape and torch.equal(x, y):
        return _single(paired_cost(x, y), 0.0, 0.0)
    epsilon = epsilon or float(default_epsilon(x)) or 1e-300
    # OT_ε − W₂² is ε times a mutual information, which is at most the smaller cloud's entropy.
    below, above = epsilon * math.log(rows * columns) / 2, epsilon * math.log(min(rows, columns))
    common = math.lcm(rows, columns)
    if common <= max(rows, columns, _MAX_REPEATED_POINTS):
        first, second = x.repeat(common // rows, 1), y.repeat(common // columns, 1)
        if below <= tolerance * float(paired_cost(first, second).detach()):
            value = paired_cost(first, second[best_pairing(first, second)])
            cost = float(value.detach())
            if below <= tolerance * cost:
                return _single(value, cost * (1 - 1e-12) - below, cost * (1 + 1e-12) + above)
    return entropic_divergence(x, y, epsilon)[0]


def entropic_divergence(
    x: Tensor, y: Tensor, epsilon: float, start: Tensor | None = None, fixed: Transport | None = None
) -> tuple[Divergence, Tensor]:
    """Converged Sinkhorn for float64 x [M, D] and y [N, D], and the potential to warm-start the next call.

    `fixed` is y's self term, for callers that hold y constant.
    """
    cost, own_cost = squared_distances(x, y), squared_distances(x, x)
    cross = cross_transport(cost.detach(), epsilon, start)
    self_term = self_transport(own_cost.detach(), epsilon)
    surrogate = (cross.plan * cost).sum() - (self_term.plan * own_cost).sum() / 2
    if fixed is None:
        other_cost = squared_distances(y, y)
        fixed = self_transport(other_cost.detach(), epsilon)
        surrogate = surrogate - (fixed.plan * other_cost).sum() / 2
    value = max(cross.lower - (self_term.lower + fixed.lower) / 2, 0.0)
    rounding = 1e-13 * (float(cost.detach().max()) + epsilon)
    lower = cross.lower - (self_term.upper + fixed.upper) / 2 - rounding
    upper = cross.upper - (self_term.lower + fixed.lower) / 2 + rounding
    converged = cross.converged and self_term.converged and fixed.converged
    return _single(surrogate - surrogate.detach() + value, lower, upper, converged), cross.potential
