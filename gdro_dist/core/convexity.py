"""The one test of convexity, for a loss in its decision or in its outcomes."""

from collections.abc import Callable

import torch
from torch import Tensor

_SINGLE_PRECISION = 1e-6  # a loss may compute in it, whatever it is given
_PLACES = (0.0, 0.25, 0.5, 0.75, 0.98, 1.0)  # the last two are close, to show a cap that lies just before the end


def bends_down(losses: Callable[[Tensor], Tensor], first: Tensor, last: Tensor) -> bool:
    """Whether some entry of losses(x) passes above a chord, at a few places on the way from `first` to `last`.

    True disproves convexity. False proves nothing, and undefined values count for neither.
    """
    values = [losses(torch.lerp(first, last, place)) for place in _PLACES]
    precision = max(_SINGLE_PRECISION, 1000 * torch.finfo(values[0].dtype).eps)
    is_above = []
    for middle in range(1, len(_PLACES) - 1):
        before, after = values[middle - 1], values[middle + 1]
        share = (_PLACES[middle] - _PLACES[middle - 1]) / (_PLACES[middle + 1] - _PLACES[middle - 1])
        is_above.append(values[middle] - torch.lerp(before, after, share) > precision * (before.abs() + after.abs()))
    return bool(torch.stack(is_above).any())
