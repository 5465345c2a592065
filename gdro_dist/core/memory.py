"""Work on a batch of contexts, in parts that fit in memory."""

import os
from collections.abc import Callable
from typing import TypeVar

import torch

from gdro_dist.core.errors import InputError

Result = TypeVar("Result")
_HOST_BUDGET = 512 * 2**20  # bytes. It is fixed, so that the parts, and their rounding, are the same on every host
_DEVICE_SHARE = 4  # of an accelerator's memory, one part in so many


def total_memory(device: torch.device) -> int:
    """In bytes. Any device but a CUDA one is taken to share the host's."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**63


def contexts_that_fit(bytes_each: float, device: torch.device) -> int:
    """How many contexts the device's budget holds. One is always tried, unless the whole memory could not hold it."""
    if bytes_each > total_memory(device):
        raise InputError(
            f"One context needs about {bytes_each / 2**30:.0f} GB of memory, and there are "
            f"{total_memory(device) / 2**30:.0f}. Use fewer scenarios, or fewer numbers in an outcome."
        )
    budget = total_memory(device) // _DEVICE_SHARE if device.type == "cuda" else _HOST_BUDGET
    return max(int(budget // bytes_each), 1)


def in_parts(work: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """work(rows) for `count` rows, `size` at a time. A part that runs out of a device's memory is halved."""
    results: list[Result] = []
    first = 0
    while first < count:
        size = min(size, count - first)
        try:
            results.append(work(slice(first, first + size)))
            first += size
        except torch.OutOfMemoryError:
            if size == 1:
                raise
            size = (size + 1) // 2
    return results
