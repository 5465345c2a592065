"""Joining a Ray cluster, or starting a private one that stays on loopback.

Ray reads its settings when it is imported, so this module imports it late.
"""

import contextlib
import logging
import os
import secrets
import signal
import site
import sys
import tempfile
from pathlib import Path

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.files import in_ray_job
from gdro_dist.core.imports import local_modules

USER_HOME = "GDRO_USER_HOME"
_MEMORY_RETRIES = "RAY_task_oom_retries"


def embedded_environment(home: Path) -> dict[str, str]:
    """The settings under which a Ray head listens and connects on loopback alone.

    A head asks cloud metadata addresses which cloud it is on, even with usage statistics off, unless
    ray_bootstrap_config.yaml is in its HOME. So it gets a HOME of its own, and the user's stays untouched.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        USER_HOME: str(Path.home()),
        "PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE") or site.getuserbase(),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
    }


def has_bounded_retries() -> bool:
    """Ray retries a task that was killed for memory without limit, unless this was set before it started."""
    return os.environ.get(_MEMORY_RETRIES) == "0"


def _set_as_if_at_import(name: str, value: bool) -> None:
    """Ray reads some settings only when it is imported, and has no public way to change them afterwards.

    Nothing here imports its private module, so a release without it only loses this courtesy to an early import.
    """
    if (constants := sys.modules.get("ray._private.ray_constants")) is not None:
        setattr(constants, name, value)


def _keep_the_folder_local() -> None:
    """Under `uv run`, Ray would upload the whole working directory. Workers get all they need without that."""
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    _set_as_if_at_import("RAY_ENABLE_UV_RUN_RUNTIME_ENV", os.environ["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] != "0")


def _forget_the_token() -> None:
    """Ray reads its token once in a process, and has no public way to read it again."""
    if (loader := getattr(sys.modules.get("ray._raylet"), "AuthenticationTokenLoader", None)) is not None:
        loader.instance().reset_cache()


def _restore(environment: dict[str, str | None]) -> None:
    """After the private Ray, this process must be able to join a cluster as if there had been none."""
    for name, value in environment.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
    may_join = os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0" if sys.platform == "darwin" else "1")
    _set_as_if_at_import("ENABLE_RAY_CLUSTER", may_join.lower() in ("1", "true"))
    _forget_the_token()


class Session(contextlib.ExitStack):
    """Connects on first need, so that a run with nothing left to do starts no Ray."""

    def __init__(self, address: str | None, num_cpus: int | None) -> None:
        if sys.platform == "win32":  # Ray finds its home folder otherwise there, which would undo the guard above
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
            _keep_the_folder_local()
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
            ray.init(self.address, logging_level=logging.ERROR)
        except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
            raise InputError(f"Cannot join Ray at {self.address}: {error} Check the address and the token.") from None
        self.callback(ray.shutdown)

    def _start_embedded(self) -> None:
        home = self.enter_context(tempfile.TemporaryDirectory(prefix="gdro-ray-"))
        settings = embedded_environment(Path(home))
        self.callback(_restore, {name: os.environ.get(name) for name in (*settings, "RAY_AUTH_MODE")})
        os.environ.update(settings)
        try:
            import ray

            _set_as_if_at_import("ENABLE_RAY_CLUSTER", False)  # in case the caller imported Ray before we could
            _forget_the_token()
            ray.init("local", num_cpus=self.num_cpus, include_dashboard=False, logging_level=logging.ERROR)
        finally:
            os.environ["HOME"] = settings[USER_HOME]
        self.callback(ray.shutdown)
