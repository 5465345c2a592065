"""Which rows trained a checkpoint, so that it is never scored on them.

A row is known by a short hash of its context and outcome. Where values are few, as with small counts, a new row may
equal an old one by chance. So rows are also compared in runs, and only more matches than chance gives are an overlap.
"""

import base64
import collections
import hashlib

import numpy as np
import torch
from torch import Tensor

_RUN_LENGTHS = (1, 4, 16, 64)
_FALSE_ALARM = 1e-6
_FEW_NUMBERS = 8


def row_hashes(contexts: Tensor, outcomes: Tensor) -> np.ndarray:
    """[N], of contexts [N, ...] and outcomes [N, D] in single precision."""
    rows = zip(contexts.float().numpy(), outcomes.float().numpy())
    digests = (hashlib.blake2b(x.tobytes() + y.tobytes(), digest_size=8).digest() for x, y in rows)
    return np.frombuffer(b"".join(digests), "<u8")


def as_text(hashes: np.ndarray) -> str:
    return base64.b64encode(hashes.tobytes()).decode()


def from_text(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<u8")


def _runs(hashes: np.ndarray, length: int) -> np.ndarray:
    """A hash of each `length` rows in a row."""
    windows = np.lib.stride_tricks.sliding_window_view(hashes, length)
    return windows @ (2 * np.random.default_rng(0).integers(2**62, size=length, dtype=np.uint64) + 1)


def _are_coarse(contexts: Tensor, outcomes: Tensor) -> bool:
    """Rows of a few round numbers may come again, even if none has yet."""
    if contexts[0].numel() + outcomes[0].numel() > _FEW_NUMBERS:
        return False
    return all(torch.allclose(part, part.round(decimals=2), rtol=1e-7) for part in (contexts.float(), outcomes.float()))


def overlaps(seen: np.ndarray, contexts: Tensor, outcomes: Tensor) -> bool:
    """Whether rows that are to be scored are among those seen.

    Only runs that were seen just once count. By Good and Turing's estimate, a new run equals one of those with chance
    2 n₂ / n, where n₂ of the n seen runs were seen just twice.
    """
    from scipy import stats  # slow to import

    scored = row_hashes(contexts, outcomes)
    can_repeat = len(np.unique(seen)) < len(seen) or _are_coarse(contexts, outcomes)
    for length in _RUN_LENGTHS:
        if length > min(len(seen), len(scored)):
            break
        runs, counts = np.unique(_runs(seen, length), return_counts=True)
        times = collections.Counter(counts.tolist())
        pairs = times[2] + 1 if can_repeat else 0  # one more than was seen, so that rare is not taken for never
        chance = min(2 * pairs / counts.sum(), 1.0)
        apart = _runs(scored, length)[::length]  # runs that share no row match independently
        matches = int(np.isin(np.unique(apart), runs[counts == 1]).sum())
        if stats.binom.sf(matches - 1, len(apart), chance) < _FALSE_ALARM:
            return True
    return False
