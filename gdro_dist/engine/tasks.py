"""Declaring a Ray task. No torch here: Tune's trials import this, and must start fast."""

from collections.abc import Callable
from typing import Any

import ray


def as_task(function: Callable[..., Any], gpus: float, retries: int = 0, **options: Any) -> Any:
    """An idle worker keeps its GPU's memory, so a GPU task ends its process. Only the decorator can set that."""
    options = {"num_cpus": 1, "num_gpus": gpus, "max_retries": retries} | options | ({"max_calls": 1} if gpus else {})
    return ray.remote(**options)(function)
