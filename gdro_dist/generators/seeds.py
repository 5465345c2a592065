"""Random streams that depend on (run seed, context id, purpose) and on nothing else."""

import contextlib
import enum
import pickle
import random
import warnings
from collections.abc import Iterator

import numpy as np

from gdro_dist.core.devices import torch_random_states, torch_seeded


class Stream(enum.IntEnum):
    NOMINAL = 0
    FRESH = 1
    METHOD = 2
    TRUTH = 3
    ORACLE = 4
    TASKS = 5
    SAMPLE = 6


def stream(seed: int, context_id: int, purpose: Stream) -> np.random.Generator:
    return np.random.default_rng([seed, context_id, int(purpose)])


def normal_draws(rng: np.random.Generator, count: int, size: int, sampling: str = "random") -> np.ndarray:
    """Standard normal draws [count, size]. A shorter draw from the same stream is a prefix of a longer."""
    if sampling == "random" or size > 21201:  # the most dimensions that Sobol's sequence has
        return rng.standard_normal((count, size))
    from scipy import special, stats

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        uniform = stats.qmc.Sobol(size, rng=rng).random(count)
    return special.ndtri(uniform.clip(1e-9, 1 - 1e-9))


@contextlib.contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed torch's, NumPy's and Python's global generators, and put them back afterwards."""
    states = np.random.get_state(), random.getstate()
    with torch_seeded(seed):
        np.random.seed(seed % 2**32)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(states[0])
            random.setstate(states[1])


def random_state() -> list[bytes]:
    """A snapshot of the global generators, to tell whether something drew from them."""
    states = torch_random_states()
    return [state.numpy().tobytes() for state in states] + [pickle.dumps((np.random.get_state(), random.getstate()))]
