"""Random streams that depend on (run seed, context id, purpose) and on nothing else."""

import contextlib
import enum
import pickle
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch


def _restore_queue(queued: dict[str, Any], seed: int) -> None:
    """Before CUDA starts, a seed is only queued. A sampler that loads lazily may have started it meanwhile."""
    vars(torch.cuda._lazy_seed_tracker).update(queued)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)


class Stream(enum.IntEnum):
    NOMINAL = 0
    FRESH = 1
    METHOD = 2
    TRUTH = 3
    ORACLE = 4
    TASKS = 5
    SAMPLE = 6
    LEVELS = 7


def stream(seed: int, context_id: int, purpose: Stream) -> np.random.Generator:
    return np.random.default_rng([seed, context_id, int(purpose)])


@contextlib.contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch, on every device, and put them back afterwards."""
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
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(random.setstate, random.getstate())
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed % 2**32)
        random.seed(seed)
        yield


def random_state() -> list[bytes]:
    """A snapshot of the global generators, to tell whether something drew from them."""
    cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    states = [torch.get_rng_state(), *cuda, *([torch.mps.get_rng_state()] if torch.backends.mps.is_available() else [])]
    return [state.numpy().tobytes() for state in states] + [pickle.dumps((np.random.get_state(), random.getstate()))]
