"""`gdro report`."""

from gdro_dist.cli.common import Directory, existing_run, write_report


def report(directory: Directory) -> None:
    """Rebuild report.html and tables.tex of a run, a tuning or a sweep, and write its figures as PDF and CSV."""
    write_report(existing_run(directory), as_files=True)
