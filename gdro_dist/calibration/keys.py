"""The stable key by which a policy knows a context, whatever batch it comes in.

A labelled context's key is "=" and its label. Any other's is "#", a digest of its values, and which time it has come.
"""

import hashlib
import itertools
import numbers
from collections.abc import Container
from typing import Any

import numpy as np

from gdro_dist.api.request import Request
from gdro_dist.calibration.context_records import digest_of
from gdro_dist.calibration.ledger import Ledger, is_same
from gdro_dist.core.errors import InputError
from gdro_dist.tables.labels import as_pandas, dates_of, is_pandas, names_of


def _text(label: Any) -> str:
    """A date is one key however it is written, and so are 7 and "7". A date that reads two ways stays text."""
    if isinstance(label, tuple):
        return "\t".join(map(_text, label))
    if isinstance(label, numbers.Real):
        return str(int(label) if label % 1 == 0 else label)  # type: ignore[call-overload, operator]
    dates = dates_of([label])
    has_unread_time = isinstance(label, str) and ":" in label and dates is not None and dates.is_normalized
    return str(label) if dates is None or (has_unread_time and not label[:4].isdigit()) else dates[0].isoformat()


def label_keys(labels: list[Any]) -> list[str]:
    keys = [f"={_text(label)}" for label in labels]
    if len(set(keys)) < len(keys):
        raise InputError("Two contexts have the same label. Index them by series and date, or pass keys=.")
    return keys


def shown(key: str) -> str:
    return repr(key[1:].replace("T00:00:00+00:00", "").replace("\t", ", "))


def keys_of(request: Request, keys: Any = None) -> list[str]:
    """From the given keys, or else the contexts' labels, or else their values."""
    labels = request.labels.contexts if keys is None else [keys] if np.ndim(keys) == 0 else list(keys)
    if labels is None:
        return [f"#{digest_of(request, row):016x}" for row in range(request.count)]
    if len(labels) != request.count:
        raise InputError(f"There are {len(labels)} keys for {request.count} contexts. Give one each.")
    cutoffs = request.labels.cutoffs if keys is None else None
    return label_keys(list(zip(labels, cutoffs)) if cutoffs else labels)


def names_in_calibration(request: Request) -> set[str | int]:
    """What a ledger's rows for these same days can be known by: their keys, and their digests if those all differ."""
    digests = {digest_of(request, row) for row in range(request.count)}
    dated = [label for label in request.labels.contexts or () if not isinstance(label, numbers.Number)]
    return {*(digests if len(digests) == request.count else ()), *(f"={_text(label)}" for label in dated)}


def _occurrence(ledger: Ledger, digest: str, outcome: np.ndarray | None, taken: Container[str]) -> str:
    """The first decision for these values that waits for this outcome; or else one that has it; or else a new one."""
    repeated = None
    for number in itertools.count():
        key = f"{digest}/{number}" if number else digest
        if key in taken or (ledger.is_earlier(key) and key not in ledger.places):
            continue
        if key not in ledger.places:
            break
        known = ledger.rows["outcome"][ledger.places[key]]
        if outcome is None:
            if np.isnan(known).all():
                return key
        elif (np.isnan(known) | np.isnan(outcome) | is_same(known, outcome)).all():
            if (np.isnan(known) & ~np.isnan(outcome)).any():
                return key
            repeated = repeated or key
    return repeated or key


def with_occurrences(keys: list[str], ledger: Ledger, outcomes: np.ndarray | None = None) -> list[str]:
    """Equal contexts without labels may come again and again, and each time is a row of its own."""
    if keys[0].startswith("="):
        return keys
    taken: dict[str, None] = {}
    for row, digest in enumerate(keys):
        taken[_occurrence(ledger, digest, None if outcomes is None else outcomes[row], taken)] = None
    return list(taken)


def keyed(request: Request, keys: list[str]) -> Request:
    """With draws that depend on the keys."""
    names = [key.partition("/")[0] if key.startswith("#") else key for key in keys]
    return request.with_rows(ids=[int.from_bytes(hashlib.sha256(name.encode()).digest()[:7], "big") for name in names])


def observed_part(contexts: Any, outcomes: Any, columns: list[str] | None) -> tuple[Any, Any]:
    """Frames of outcomes may leave out whole rows and columns, which are then not yet known."""
    contexts, outcomes = as_pandas(contexts), as_pandas(outcomes)
    if not is_pandas(outcomes) or outcomes.ndim != 2:
        return contexts, outcomes
    if columns and set(outcomes.columns) < set(columns):
        outcomes = outcomes.reindex(columns=columns)
    outcomes = outcomes[~outcomes.reset_index().duplicated().to_numpy()]
    if is_pandas(contexts) and names_of(contexts.index) and outcomes.index.isin(contexts.index).all():
        contexts = contexts[contexts.index.isin(outcomes.index)]
    return contexts, outcomes
