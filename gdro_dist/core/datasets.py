"""Contexts with their outcomes, and the chunks that they are solved in."""

import functools
import hashlib
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

_CHUNK_VALUES = 2048  # outcome values per chunk, past which its working set falls out of the cache


def rows_at(values: Any, rows: Sequence[int]) -> Any:
    """Of a list, a tensor or anything else that takes a slice or a list of rows. A range is read as a slice."""
    if values is None:
        return None
    if isinstance(rows, range) and rows.step == 1:
        return values[rows.start : rows.stop]
    takes_a_list = hasattr(values, "shape") or is_dataclass(values)
    return values[list(rows)] if takes_a_list else [values[row] for row in rows]


def _stacked(values: Any) -> Any:
    if isinstance(values, list):
        return torch.stack(values)
    return values.contiguous() if isinstance(values, Tensor) else values


@dataclass(frozen=True)
class Split:
    ids: Sequence[int]
    contexts: Any  # a tensor [N, ...], or a list of tensors where sizes differ
    outcomes: Any  # likewise, or None
    slices: Sequence[str] | None = None
    blocks: Sequence[int] | None = None  # contexts of one block are not independent: a week, or a scene
    tracking: Tensor | None = None  # [N, 2, D], each context's shift and stretch, from earlier outcomes
    times: np.ndarray | None = None  # of the decisions, where several contexts may share one
    run_length: int | None = None  # contexts in each chunk, where a decision depends on the one before it

    def __len__(self) -> int:
        return len(self.ids)

    def part(self, rows: slice | Sequence[int]) -> Self:
        chosen = range(len(self))[rows] if isinstance(rows, slice) else rows
        names = ("ids", "contexts", "outcomes", "slices", "blocks", "tracking", "times")
        return replace(self, **{name: rows_at(getattr(self, name), chosen) for name in names})

    def dated(self, times: np.ndarray) -> "Split":
        """Contexts of one time are one block, and none sees another's outcome."""
        return replace(self, times=times, blocks=times.astype("datetime64[s]").astype(np.int64).tolist())

    @classmethod
    def joined(cls, parts: list["Split"]) -> "Split":
        """Splits of tensors, one after another."""
        if len(parts) == 1:
            return parts[0]
        ids = [context for part in parts for context in part.ids]
        return cls(ids, torch.cat([part.contexts for part in parts]), torch.cat([part.outcomes for part in parts]))

    def plan(self, size: int) -> list[Sequence[int]]:
        """The rows of each chunk: contexts of one shape, in order. It depends on nothing but the config."""
        groups: dict[Any, Any] = {None: range(len(self))}
        if isinstance(self.contexts, list):
            groups = {}
            for row, context in enumerate(self.contexts):
                groups.setdefault(context.shape, []).append(row)
        chunks = []
        for rows in filter(len, groups.values()):
            values = 1 if self.outcomes is None else len(self.outcomes[rows[0]])
            step = min(size, max(size // 8, size * _CHUNK_VALUES // 16 // values, 1))
            step = self.run_length or step
            chunks += [rows[first : first + step] for first in range(0, len(rows), step)]
        return chunks

    def chunk(self, rows: Sequence[int]) -> "Chunk":
        part = self.part(rows)
        ids = list(map(int, part.ids))
        blocks = ids if part.blocks is None else list(map(int, part.blocks))
        slices = ["all"] * len(rows) if part.slices is None else list(map(str, part.slices))
        return Chunk(ids, _stacked(part.contexts), _stacked(part.outcomes), slices, blocks, _stacked(part.tracking))


class Chunk(Split):
    """Contexts of one shape, stacked. Their outcomes [B, D] or [B, K, D] are read only once the decisions are made."""

    ids: list[int]

    def __getstate__(self) -> dict[str, Any]:
        """Arrays pickle many times faster than tensors, and the driver does it for every chunk."""
        return {name: v.numpy(force=True) if isinstance(v, Tensor) else v for name, v in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: torch.tensor(v) if isinstance(v, np.ndarray) else v for name, v in state.items()})


EMPTY = Split([], [], [])


def split_ids(part: int, count: int) -> range:
    """Ids for the test (0), validation (1) or training (2) split, so far apart that no two share random draws."""
    return range(part * 1_000_000_000, part * 1_000_000_000 + count)


@dataclass(frozen=True)
class TrueLaw:
    """What really makes the outcomes. Only simulated data has one."""

    sample: Callable[[np.ndarray, int, np.random.Generator], np.ndarray]  # contexts [B, C] -> [B, count, D]
    draws: int  # per context, to score a decision by


@dataclass(frozen=True)
class Dataset:
    train: Split
    validation: Split
    test: Split
    inputs: dict[str, str] = field(default_factory=dict)  # the SHA-256 of each input
    columns: list[str] | None = None  # names of an outcome's coordinates
    truth: TrueLaw | None = None
    in_time_order: bool = False  # test follows validation, and each outcome is known by the next decision
    problem_defaults: dict[str, Any] = field(default_factory=dict)  # settings that come with the data, such as costs
    context_columns: list[str] | None = None
    keys: Any = None  # the `KeyColumns` by which later tables name their contexts
    decimal_mark: str | None = None  # of its table, which settles a later table's number that reads both ways


def digest(*tensors: Tensor) -> str:
    hasher = hashlib.sha256()
    for tensor in tensors:
        hasher.update(str(tuple(tensor.shape)).encode())
        rows = max(64, 2**20 // max(tensor[:1].numel(), 1))  # windows are views, far larger laid out than in memory
        for part in tensor.split(rows):
            hasher.update(np.ascontiguousarray(part.numpy()).data)
    return hasher.hexdigest()


def file_digest(path: Any) -> str:
    """Of a file, or of all the files in a folder and their names."""
    if Path(path).is_dir():
        files = [file for file in sorted(Path(path).rglob("*")) if file.is_file() and "__pycache__" not in file.parts]
        return fingerprint([[file.relative_to(path).as_posix(), file_digest(file)] for file in files])
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def named_file_digest(value: Any) -> str | None:
    """Of the file that an option's value names, if it names one."""
    if not isinstance(value, str) or not os.path.isfile(path := os.path.abspath(os.path.expanduser(value))):
        return None
    state = os.stat(path)
    return _digest_while_unchanged(path, state.st_ino, state.st_size, state.st_ctime_ns)


@functools.lru_cache(maxsize=256)
def _digest_while_unchanged(path: str, *state: int) -> str:
    """Every cell of a sweep names the same files."""
    return file_digest(path)


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
