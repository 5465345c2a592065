"""A private Ray head that listens and connects on loopback alone.

Ray reads that setting when it is imported, which the caller may have done already. So the head has its own process.
"""

import contextlib
import os
import site
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from gdro_dist.core.errors import RunError

USER_HOME = "GDRO_USER_HOME"
_LOOPBACK = "[::ffff:127.0.0.1]"  # a driver would swap a plain 127.0.0.1 for the machine's outward address

# It ends with its standard input, and so with the driver, however that ends.
_PROGRAM = """
import sys, ray
head = ray.init("local", num_cpus={num_cpus}, include_dashboard=False, logging_level="error", log_to_driver=False)
print("Listening on", head.address_info["gcs_address"], flush=True)
sys.stdin.readline()
ray.shutdown()
"""


def guard_environment(home: Path) -> dict[str, str]:
    """The settings that keep a head on this machine.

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
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


@contextlib.contextmanager
def private_head(num_cpus: int | None) -> Iterator[subprocess.Popen[str]]:
    """Returns at once, so that the driver can import Ray meanwhile. In its own process group, it hears no Ctrl-C."""
    command = [sys.executable, "-P", "-c", _PROGRAM.format(num_cpus=num_cpus)]
    with tempfile.TemporaryDirectory(prefix="gdro-ray-") as home:
        environment = os.environ | guard_environment(Path(home))
        head = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True, process_group=0
        )
        try:
            yield head
        finally:
            head.communicate("\n")


def address_of(head: subprocess.Popen[str]) -> str:
    """Waits until it has started."""
    for line in head.stdout or ():
        if line.startswith("Listening on"):
            return f"{_LOOPBACK}:{line.split(':')[-1].strip()}"
    raise RunError("Ray did not start on this machine. Its own error is printed above.")
