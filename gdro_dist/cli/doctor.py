"""`gdro doctor`."""

from typing import Annotated

from gdro_dist.cli.common import Address
from gdro_dist.core.errors import RunError
from gdro_dist.core.flags import option


def doctor(
    address: Address = None, out: Annotated[str | None, option("The folder or URI that runs will write to.")] = None
) -> None:
    """Check that a cluster and a store are ready: versions, GPUs, a small solve and a write."""
    from gdro_dist.engine.doctor import doctor

    failed = 0
    for finding in doctor(address, out):
        print(f"{'ok  ' if finding.passed else 'FAIL'}  {finding.text}", flush=True)
        failed += not finding.passed
    if failed:
        raise RunError(f"{failed} check(s) failed.")
    print("Ready.")
