"""Joining a Ray cluster, or a private head.

Ray reads its settings when it is imported, so this module imports it late.
"""

import contextlib
import logging
import os
import secrets
import signal
import sys
from collections.abc import Iterator
from typing import Any

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.files import in_ray_job
from gdro_dist.core.imports import local_modules
from gdro_dist.engine.head import address_of, private_head

_MEMORY_RETRIES, _UV_UPLOAD, _TOKEN = "RAY_task_oom_retries", "RAY_ENABLE_UV_RUN_RUNTIME_ENV", "RAY_AUTH_TOKEN"


def has_bounded_retries() -> bool:
    """Ray retries a task that was killed for memory without limit, unless this was set before it started."""
    return os.environ.get(_MEMORY_RETRIES) == "0"


def _job_config() -> Any:
    """Under `uv run`, a Ray that was imported before `_UV_UPLOAD` was set would still upload the working directory."""
    from ray.job_config import JobConfig

    class WithoutUpload(JobConfig):
        def set_runtime_env(self, runtime_env: Any, validate: bool = False) -> None:
            is_from_uv = "py_executable" in (runtime_env or {}) and not in_ray_job()
            is_unwanted = is_from_uv and os.environ.get(_UV_UPLOAD) == "0"
            super().set_runtime_env(None if is_unwanted else runtime_env, validate)

    return WithoutUpload()


def _forget_the_token() -> None:
    """Ray reads its token once in a process, and has no public way to read it again."""
    if (loader := getattr(sys.modules.get("ray._raylet"), "AuthenticationTokenLoader", None)) is not None:
        loader.instance().reset_cache()


@contextlib.contextmanager
def _private_token() -> Iterator[None]:
    """Afterwards, this process can join a cluster with that cluster's token."""
    is_users = bool(os.environ.get(_TOKEN))
    if not is_users:
        os.environ[_TOKEN] = secrets.token_hex(32)
    _forget_the_token()
    try:
        yield
    finally:
        if not is_users:
            os.environ.pop(_TOKEN, None)
        _forget_the_token()


class Session(contextlib.ExitStack):
    """Connects on first need, so that a run with nothing left to do starts no Ray."""

    def __init__(self, address: str | None, num_cpus: int | None) -> None:
        if sys.platform == "win32":  # Ray finds its home folder otherwise there, which would undo the head's guard
            raise InputError(
                "Commands that use Ray do not run on Windows itself. Use WSL, which `wsl --install` sets up. "
                "`gdro order` and the Python functions need no Ray."
            )
        super().__init__()
        self.address = address or os.environ.get("RAY_ADDRESS") or ("auto" if in_ray_job() else None)
        self.is_joined = self.address not in (None, "local")
        self.num_cpus = num_cpus

    def connect(self) -> None:
        if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
            os.environ.setdefault(_UV_UPLOAD, "0")
            os.environ.setdefault(_MEMORY_RETRIES, "0")
            handler = signal.getsignal(signal.SIGTERM)
            (self._join if self.is_joined else self._start_embedded)()
            with contextlib.suppress(ValueError):  # only the main thread takes signals
                if callable(handler):  # Ray has put a native stack dump in its place
                    signal.signal(signal.SIGTERM, handler)
        import ray.cloudpickle

        for module in local_modules():
            ray.cloudpickle.register_pickle_by_value(module)

    def _join(self) -> None:
        import ray

        if str(self.address).startswith(("http", "ray://")):
            raise InputError(
                f"{self.address} is not a cluster's own address. On a node of the cluster use --address auto or "
                "HOST:6379; from elsewhere use `ray job submit`."
            )
        if self.num_cpus is not None:
            notice("ray.num_cpus sizes the embedded Ray only, and is ignored on an existing cluster.")
        try:
            ray.init(self.address, job_config=_job_config(), logging_level=logging.ERROR)
        except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
            raise InputError(f"Cannot join Ray at {self.address}: {error} Check the address and the token.") from None
        self.callback(ray.shutdown)

    def _start_embedded(self) -> None:
        self.enter_context(_private_token())
        head = self.enter_context(private_head(self.num_cpus))
        import ray

        ray.init(address_of(head), job_config=_job_config(), logging_level=logging.ERROR)
        self.callback(ray.shutdown)
