"""Contexts as users give them: arrays, DataFrames, dicts of columns, lists of dicts or of anything."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import as_floats
from gdro_dist.tables.labels import positions


class _Named:
    """Lets a row of a DataFrame be read by name, with its own types, as well as by position."""

    fields: Mapping[Any, Any] = {}

    def __getitem__(self, key: Any) -> Any:
        return self.fields[key] if isinstance(key, str) else super().__getitem__(key)  # type: ignore[misc]

    def __getattr__(self, name: str) -> Any:
        if name not in self.fields:
            raise AttributeError(name)
        return self.fields[name]

    def keys(self) -> Any:
        return self.fields.keys()


class NamedArray(_Named, np.ndarray):  # type: ignore[misc]
    def __reduce_ex__(self, protocol: Any) -> Any:  # NumPy would pickle the numbers alone
        return _named, (np.array(self), self.fields)


class NamedTensor(_Named, Tensor):  # type: ignore[misc]
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]


def private(context: Any) -> Any:
    """A copy that a user's function may change."""
    if isinstance(context, NamedArray):
        return _named(context.copy(), private(context.fields))
    if isinstance(context, Tensor):
        return context.detach().clone()
    if type(context) is dict:
        return {key: private(value) for key, value in context.items()}
    return context.copy() if isinstance(context, np.ndarray | list) else context


def _named(row: Any, fields: Mapping[Any, Any]) -> Any:
    named = row.as_subclass(NamedTensor) if isinstance(row, Tensor) else row.view(NamedArray)
    named.fields = fields
    return named


def as_rows(contexts: Any) -> Any:
    """Something that has a context at each position."""
    if hasattr(contexts, "columns") and hasattr(contexts, "to_dict"):
        return [_named(row, fields) for row, fields in zip(contexts.to_numpy(), contexts.to_dict("records"))]
    if isinstance(contexts, Mapping):
        sizes = {len(column) if np.ndim(column) else None for column in contexts.values()}
        if sizes == {None}:
            return [dict(contexts)]
        if len(sizes) != 1:
            raise InputError("A dict of contexts must hold columns of one length. Or give a list of dicts.")
        return [dict(zip(contexts, row)) for row in zip(*contexts.values())]
    if isinstance(contexts, list | tuple) and contexts and all(type(row) is dict for row in contexts):
        return [{key: row[key] for key in contexts[0] if key in row} | row for row in contexts]  # one order of keys
    return contexts.to_numpy() if hasattr(contexts, "to_numpy") else contexts


def in_field_order(contexts: Any, names: list[str]) -> Any:
    """A frame, a dict of columns or a list of dicts with these fields first, as a model may read by position."""
    if isinstance(contexts, list | tuple):
        return [in_field_order(row, names) if isinstance(row, Mapping) else row for row in contexts]
    if not (isinstance(contexts, Mapping) or hasattr(contexts, "columns")):
        return contexts
    fields = list(contexts.keys())
    first = [fields[place] for place in positions(names, fields, "The fields of the contexts", "the earlier contexts")]
    order = first + [field for field in fields if field not in first]
    return {field: contexts[field] for field in order} if isinstance(contexts, Mapping) else contexts[order]


def numeric_contexts(contexts: Any) -> Tensor | None:
    """Contexts as a tensor, or None if they are other objects, which only a plain sampler or a loss can take."""
    if contexts is None or isinstance(contexts, Tensor):
        return contexts if contexts is None else contexts.detach().clone()
    try:
        if all(isinstance(context, Tensor) for context in contexts):
            return torch.stack(list(contexts)).detach()
        if all(isinstance(context, Mapping) for context in contexts):
            contexts = [[context[key] for key in contexts[0]] for context in contexts]
        array = np.asarray(contexts)
        is_numeric = array.dtype.kind in "fiub" or all(isinstance(cell, numbers.Real) for cell in array.flat)
        return as_floats(array.astype(float) if array.dtype == object else array, "contexts") if is_numeric else None
    except (ValueError, RuntimeError, KeyError, TypeError):
        return None


class Records:
    """Contexts that a tensor alone would not do justice to."""

    def __init__(self, rows: Sequence[Any]) -> None:
        self.rows = list(rows)

    @classmethod
    def of(cls, contexts: Any, numeric: Tensor | None) -> "Records | None":
        if contexts is None or (numeric is not None and not isinstance(contexts[0], Mapping | NamedArray)):
            return None
        return cls(contexts)

    def __getitem__(self, index: Any) -> "Records":
        rows = torch.arange(len(self.rows))[index.cpu() if isinstance(index, Tensor) else index]
        return Records([self.rows[row] for row in rows.tolist()])

    take = __getitem__

    def for_loss(self, like: Tensor) -> list[Any]:
        """Each context, with its fractions and arrays as tensors. Whole numbers, text and dates stay as they are."""

        def value(field: Any) -> Any:
            if isinstance(field, float | np.floating | list | np.ndarray | Tensor):
                tensor = torch.as_tensor(field) if isinstance(field, Tensor) else numeric_contexts([field])
                if tensor is not None:
                    tensor = tensor if isinstance(field, Tensor) else tensor[0]
                    return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)
            return field

        def row(context: Any) -> Any:
            if not isinstance(context, Mapping | NamedArray):
                return context
            fields = {key: value(item) for key, item in getattr(context, "fields", context).items()}
            numeric = numeric_contexts([context]) if isinstance(context, NamedArray) else None
            return fields if numeric is None else _named(numeric[0].to(like), fields)

        return [row(context) for context in self.rows]
