"""Standard normal latents [B, M, L]. A context's depend on (seed, id, purpose), and fewer are a prefix of more."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gdro_dist.generators.seeds import Stream, stream

_CELLS = 2**23  # of the unit interval. Single precision holds the middle of each exactly


def random_latents(seed: int, ids: Sequence[int], purpose: Stream, count: int, size: int, like: Tensor) -> Tensor:
    rows = [stream(seed, context_id, purpose).standard_normal((count, size)) for context_id in ids]
    return torch.from_numpy(np.stack(rows)).to(like)


@functools.lru_cache(maxsize=8)
def _sobol_cells(seed: int, purpose: Stream, count: int, size: int) -> Tensor:
    scramble = int(np.random.default_rng([seed, int(purpose)]).integers(2**62))
    return (SobolEngine(size, scramble=True, seed=scramble).draw(count, dtype=torch.float64) * _CELLS).int()


def sobol_latents(seed: int, ids: Sequence[int], purpose: Stream, count: int, size: int, like: Tensor) -> Tensor:
    """One scrambled Sobol sequence, with each context's own random digital shift. It is made on the device."""
    if size > SobolEngine.MAXDIM:
        return random_latents(seed, ids, purpose, count, size, like)
    shifts = np.stack(
        [stream(seed, context_id, purpose).integers(_CELLS, size=size, dtype=np.int32) for context_id in ids]
    )
    cells = _sobol_cells(seed, purpose, count, size).to(like.device) ^ torch.from_numpy(shifts).to(like.device)[:, None]
    return 2**0.5 * ((cells.to(like.dtype) + 0.5) * (2 / _CELLS) - 1).erfinv()
