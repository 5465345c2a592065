"""The random generators of every device that torch can use here."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


def _restore_queue(queued: dict[str, Any], seed: int) -> None:
    """Before CUDA starts, a seed is only queued. A sampler that loads lazily may have started it meanwhile."""
    vars(torch.cuda._lazy_seed_tracker).update(queued)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)


@contextlib.contextmanager
def torch_seeded(seed: int) -> Iterator[None]:
    """Seed the CPU's generator and each accelerator's, and put them back afterwards."""
    with contextlib.ExitStack() as restore:
        if torch.cuda.is_initialized():
            restore.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
        elif torch.cuda.is_available():
            restore.callback(_restore_queue, dict(vars(torch.cuda._lazy_seed_tracker)), torch.initial_seed())
        if torch.cuda.is_available():
            torch.cuda.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            restore.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed)
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        yield


def torch_random_states() -> list[torch.Tensor]:
    cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return [torch.get_rng_state(), *cuda, *([torch.mps.get_rng_state()] if torch.backends.mps.is_available() else [])]
