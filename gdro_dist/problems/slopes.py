"""Checking that autograd sees all of a loss."""

from collections.abc import Callable

import torch
from torch import Tensor

_POINTS, _ZOOMS = 17, 2
_UNEXPLAINED = 2e-3


def hides_slope(losses: Callable[[Tensor], Tensor]) -> bool:
    """Whether losses(t [n]) -> [n, m] changes along t in [0, 1] in a way that its gradient does not account for.

    Over a short stretch, a change lies between the slopes at its ends, kinks included. The stretch that fits
    worst is looked at more closely: a bend then fits, but a jump or a hidden term does not.
    """
    start, end = 0.0, 1.0
    for _ in range(_ZOOMS + 1):
        with torch.enable_grad():
            places = torch.linspace(start, end, _POINTS, dtype=torch.float64).requires_grad_()
            values = losses(places)
            slopes = torch.autograd.grad(values.mean(1).sum(), places)[0] * (end - start) / (_POINTS - 1)
        values = values.detach()
        changes, ends = values.mean(1).diff(), torch.stack([slopes[:-1], slopes[1:]])
        # Where single precision was used inside the loss, its rounding is no evidence.
        rounding = (3e-7 if torch.equal(values.float().double(), values) else 1e-13) * values.abs().mean()
        excess = (torch.maximum(changes - ends.amax(0), ends.amin(0) - changes) - rounding).nan_to_num(0, 0, 0)
        worst = int(excess.argmax())
        if not excess[worst] > _UNEXPLAINED * values.diff(dim=0).abs().mean(1)[worst]:
            return False
        start, end = places[worst : worst + 2].tolist()
    return True
