"""The stable key by which a policy knows a context, whatever batch it comes in."""

import hashlib
import numbers
from typing import Any

import numpy as np

from gdro_dist.api.request import Request
from gdro_dist.core.errors import InputError
from gdro_dist.generators.contexts import numeric_contexts
from gdro_dist.tables.labels import as_pandas, dates_of, is_pandas, names_of


def _texts(labels: list[Any]) -> list[str]:
    """A date is one key however it is written, and so are 7 and "7"."""
    if all(isinstance(label, tuple) for label in labels):
        return ["\t".join(parts) for parts in zip(*(_texts(list(level)) for level in zip(*labels)))]
    if (dates := dates_of(labels)) is not None:
        return [date.isoformat() for date in dates]
    return [str(int(label) if isinstance(label, numbers.Real) and label % 1 == 0 else label) for label in labels]  # type: ignore[call-overload]


def _content(request: Request, row: int) -> str:
    single, digest = request.rows[row : row + 1], hashlib.sha256()
    numeric = numeric_contexts(single.contexts)
    for part in (numeric, single.scenarios):
        digest.update(b"" if part is None else part.float().cpu().numpy().tobytes())
    digest.update(repr(single.contexts).encode() * (numeric is None))
    return digest.hexdigest()[:16]


def keys_of(request: Request, keys: Any = None) -> list[str]:
    """The given keys, or else the contexts' labels, or else "#" and a digest of their values."""
    labels = request.labels.contexts if keys is None else [keys] if np.ndim(keys) == 0 else list(keys)
    if labels is None:
        return [f"#{_content(request, row)}" for row in range(request.count)]
    if len(labels) != request.count:
        raise InputError(f"There are {len(labels)} keys for {request.count} contexts. Give one each.")
    cutoffs = request.labels.cutoffs if keys is None else None
    return label_keys(list(zip(labels, cutoffs)) if cutoffs else labels)


def label_keys(labels: list[Any]) -> list[str]:
    texts = _texts(labels)
    if len(set(texts)) < len(texts):
        raise InputError("Two contexts have the same label. Index them by series and date, or pass keys=.")
    return [f"={text}" for text in texts]


def keyed(request: Request, keys: list[str]) -> Request:
    """With draws that depend on the keys."""
    return request.with_rows(ids=[int.from_bytes(hashlib.sha256(key.encode()).digest()[:7], "big") for key in keys])


def observed_part(contexts: Any, outcomes: Any, columns: list[str] | None) -> tuple[Any, Any]:
    """Frames of outcomes may leave out whole rows and columns, which are then not yet known."""
    contexts, outcomes = as_pandas(contexts), as_pandas(outcomes)
    if not is_pandas(outcomes) or outcomes.ndim != 2:
        return contexts, outcomes
    if columns and set(outcomes.columns) < set(columns):
        outcomes = outcomes.reindex(columns=columns)
    outcomes = outcomes[~outcomes.index.duplicated()] if outcomes.reset_index().duplicated().any() else outcomes
    if is_pandas(contexts) and names_of(contexts.index) and outcomes.index.isin(contexts.index).all():
        contexts = contexts[contexts.index.isin(outcomes.index)]
    return contexts, outcomes
