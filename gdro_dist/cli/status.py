"""`gdro status`."""

from gdro_dist.cli.common import Directory, existing_run


def status(directory: Directory) -> None:
    """Show a run's phase, progress, rate, time left, failures and results so far."""
    from gdro_dist.report.status import status_text

    print(status_text(existing_run(directory)))
