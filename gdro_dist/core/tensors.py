"""Small tensor helpers shared by every layer."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError

Record = TypeVar("Record")


def as_floats(values: Any, name: str) -> Tensor:
    """`values` as a float32 or float64 tensor. Arrays are copied, as they may be read-only."""
    if not isinstance(values, Tensor):
        try:
            array = np.array(values, order="C")
            if array.dtype.kind not in "fiub":
                array = array.astype(np.float64)
            values = torch.from_numpy(array)
        except MemoryError:
            raise InputError(f"There is too little memory for a copy of {name}. Pass it in parts.") from None
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if values.dtype in (torch.float32, torch.float64):
        return values
    is_large = not values.is_floating_point() and values.numel() and values.double().abs().max() > 2**24
    return values.double() if is_large else values.float()  # single precision holds whole numbers only so far


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """[B] reshaped to broadcast against `like` [B, ...]."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def choose(mask: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    """Row b of `if_true` where mask[b], else row b of `if_false`."""
    return torch.where(per_row(mask, if_true), if_true, if_false)


def flat(values: Tensor) -> Tensor:
    """[B, ...] as [B, K]."""
    return values.reshape(len(values), -1)


def tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny


def keep_freed_memory() -> None:
    """Free one large, untouched block. glibc then reuses blocks of that size and stops mapping them anew,
    which saves a page fault on every temporary tensor.
    """
    torch.empty(30 << 20, dtype=torch.uint8)


def rows_of(values: Tensor, index: Any) -> Tensor:
    """values[index], by a kernel several times as fast where that applies."""
    is_list = isinstance(index, Tensor) and (index.dtype, index.ndim, index.device) == (torch.long, 1, values.device)
    return values.index_select(0, index) if is_list else values[index]


def sorted_coordinates(cloud: Tensor) -> Tensor:
    """[B, D, M] of a cloud [B, M, D]. On the host, NumPy's vector sort is about ten times as fast as torch's."""
    if not cloud.is_cpu or cloud.requires_grad:
        return cloud.mT.sort().values
    return torch.from_numpy(np.sort(cloud.mT.contiguous().numpy()))


def mapped(record: Any, convert: Callable[[Any], Any]) -> Any:
    """A copy of a dataclass, with each of its fields converted."""
    names = [field.name for field in dataclasses.fields(record) if field.init]
    return dataclasses.replace(record, **{name: convert(getattr(record, name)) for name in names})


def take_rows(record: Any, index: Any) -> Any:
    """A copy of a dataclass with every tensor, nested ones too, cut to the contexts `index`."""

    def cut(value: Any) -> Any:
        if isinstance(value, Tensor):
            return rows_of(value, index)
        return value.take(index) if hasattr(value, "take") else value

    return mapped(record, cut)


class PerContext:
    """A dataclass whose tensors have the context as their first axis."""

    def take(self, index: Any) -> Self:
        return take_rows(self, index)


def join_rows(records: list[Record]) -> Record:
    """Dataclasses of one type, joined along the context axis."""
    first: Any = records[0]
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(first):
        values = [getattr(record, field.name) for record in records]
        if isinstance(values[0], Tensor):
            changes[field.name] = torch.cat(values)
        elif isinstance(values[0], tuple):
            changes[field.name] = tuple(item for value in values for item in value)
        elif dataclasses.is_dataclass(values[0]):
            changes[field.name] = join_rows(values)
    return dataclasses.replace(first, **changes)


def with_rows_replaced(record: Record, rows: Tensor, other: Record) -> Record:
    """A dataclass with the contexts `rows` taken from `other`, which has those alone."""
    joined: Any = join_rows([record, other])
    count = len(next(value for value in vars(record).values() if isinstance(value, Tensor)))
    order = torch.arange(count, device=rows.device)
    return joined.take(order.index_put((rows,), count + order[: len(rows)]))


def row_by_row(solve: Callable[[slice], Record], count: int) -> Record:
    """What `solve` gives for each context alone, joined."""
    return join_rows([solve(slice(row, row + 1)) for row in range(count)])


def same_bits(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and bool(((first == second) | (first.isnan() & second.isnan())).all())
