"""What a policy keeps of contexts: each one as text, a digest to know it by, and the range of the calibration's."""

import base64
import hashlib
import json
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.api.request import Request
from gdro_dist.calibration.method_file import decoded, encoded
from gdro_dist.core.errors import InputError
from gdro_dist.generators.contexts import as_rows, numeric_contexts

_FAR = 2.0  # widths of the calibration's range, beyond either of its ends


def _is_numeric_array(row: Any) -> bool:
    return isinstance(row, Tensor) or (type(row) is np.ndarray and row.dtype.kind in "fiub")


def as_text(row: Any) -> str:
    """One context as JSON. An object of the user's own is only named."""
    if _is_numeric_array(row):
        array = row.detach().cpu().numpy() if isinstance(row, Tensor) else row
        numbers = base64.b64encode(array.tobytes()).decode()
        return json.dumps(["tensor" if isinstance(row, Tensor) else "array", array.dtype.str, array.shape, numbers])
    fields = getattr(row, "fields", None)
    return json.dumps(["frame", encoded(fields, "context")] if fields else ["plain", encoded(row, "context")])


def _row(text: str) -> Any:
    kind, *parts = json.loads(text)
    if kind == "plain":
        return decoded(parts[0], {})
    if kind == "frame":
        return as_rows(pd.DataFrame([decoded(parts[0], {})]))[0]
    array = np.frombuffer(base64.b64decode(parts[2]), parts[0]).reshape(parts[1]).copy()
    return torch.from_numpy(array) if kind == "tensor" else array


def is_readable(text: str) -> bool:
    try:
        _row(text or '["plain", {"own": "", "keyword": ""}]')
    except InputError:
        return False
    return True


def from_texts(texts: Sequence[str]) -> Any:
    """The contexts as a batch, or None if there were none."""
    rows = list(map(_row, texts))
    if all(isinstance(row, Tensor) for row in rows):
        return torch.stack(rows)
    return None if rows[0] is None else rows


def digest_of(request: Request, row: int) -> int:
    """Of a context and its ready scenarios, whatever their precision. It is never 0."""
    single, digest = request.rows[row : row + 1], hashlib.sha256()
    numeric = numeric_contexts(single.contexts)
    for part in (numeric, single.scenarios):
        if part is not None:
            digest.update(part.float().cpu().numpy().tobytes())
    if numeric is None:
        digest.update(repr(single.contexts).encode())
    return int(digest.hexdigest()[:16], 16) or 1


def _named_numbers(row: Any) -> dict[str, float] | np.ndarray:
    fields = getattr(row, "fields", row)
    if isinstance(fields, Mapping):
        return {str(name): float(value) for name, value in fields.items() if isinstance(value, numbers.Real)}  # type: ignore[arg-type]
    numeric = numeric_contexts([row])
    return np.zeros(0) if numeric is None else numeric.cpu().double().numpy().ravel()


@dataclass(frozen=True)
class ContextRange:
    """The least and the greatest value [C] of each number in the calibration's contexts."""

    names: list[str]
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, contexts: Any, names: list[str] | None = None) -> "ContextRange | None":
        rows = [] if contexts is None else list(map(_named_numbers, contexts))
        table = pd.DataFrame(rows)
        if table.empty:
            return None
        if not isinstance(rows[0], dict):
            table.columns = names or [f"entry {place} of the context" for place in range(table.shape[1])]
        return cls(list(table.columns), table.min().to_numpy(float), table.max().to_numpy(float))

    def stray(self, row: Any) -> int:
        """The place of the context's number that lies furthest outside, or −1 if none lies far outside."""
        values = _named_numbers(row)
        if isinstance(values, dict):
            values = np.array([values.get(name, np.nan) for name in self.names])
        if values.shape != self.lowest.shape:
            return -1
        widths = np.where(self.highest > self.lowest, self.highest - self.lowest, np.maximum(np.abs(self.highest), 1))
        beyond = np.nan_to_num(np.maximum(self.lowest - values, values - self.highest) / widths)
        return int(beyond.argmax()) if beyond.max() > _FAR else -1
