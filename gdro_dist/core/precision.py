"""Running a user's function in another precision, or on another device, than its own constants have."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from gdro_dist.core.tensors import mapped

_CURABLE = ("dtype", "scalar type", "same device", "Inference tensors", "!=")


def works_in_place(func: Any) -> bool:
    """Whether a torch function writes to its first argument."""
    name = getattr(func, "__name__", "")
    is_augmented = name.startswith("__i") and name not in ("__int__", "__invert__", "__index__", "__iter__")
    return is_augmented or name in ("__setitem__", "__set__") or (name.endswith("_") and not name.endswith("__"))


class _Matched(TorchFunctionMode):
    """Converts every tensor that an operation reads to the precision and device of `like`."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.dtype, self.device = like.dtype, like.device

    def _convert(self, tensor: Tensor) -> Tensor:
        tensor = tensor.clone() if tensor.is_inference() else tensor
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else tensor.dtype)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kept = int(works_in_place(func) or getattr(func, "__name__", "") == "__get__")
        rest, kwargs = tree_map_only(Tensor, self._convert, (args[kept:], kwargs or {}))
        return func(*args[:kept], *rest, **kwargs)


class Matching:
    """`function`, whose constants are matched to its argument number `lead` from the first time that they clash."""

    def __init__(self, function: Callable[..., Any], lead: int = 1) -> None:
        self.function, self.lead, self.converts = function, lead, False

    def __call__(self, *arguments: Any) -> Any:
        if not self.converts:
            try:
                return self.function(*arguments)
            except RuntimeError as error:
                if not any(word in str(error) for word in _CURABLE):
                    raise
        with _Matched(arguments[self.lead]):
            result = self.function(*arguments)
        self.converts = True
        return result


def wide(tensor: Tensor) -> Tensor:
    """In double precision on the host, where the search for a decision runs."""
    return tensor.to("cpu", torch.float64)


def on_host(value: Any) -> Any:
    """With every tensor on the CPU, also those inside tuples and dataclasses."""
    if isinstance(value, Tensor):
        return value.cpu()
    if type(value) is tuple:
        return tuple(map(on_host, value))
    return mapped(value, on_host) if dataclasses.is_dataclass(value) and not isinstance(value, type) else value
