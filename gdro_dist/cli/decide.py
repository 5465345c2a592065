"""`gdro decide`."""

import contextlib
from typing import Annotated

import typer

from gdro_dist.cli.common import Address, Directory
from gdro_dist.core.flags import DayFirst, Decimal, Encoding, Sheet, option

_MANY = 500  # contexts, from which starting Ray pays


def decide(
    directory: Directory,
    contexts: Annotated[str, typer.Argument(help="A table with a row for each new context.")],
    out: Annotated[str, option("The CSV file to write the decisions to.")],
    outcomes: Annotated[
        str | None, option("A table of what happened in earlier contexts, to learn from first.")
    ] = None,
    address: Address = None,
    trust: Annotated[bool, option("Call the code that the run names, though another user made it.", "--trust")] = False,
    revise: Annotated[
        bool, option("Replace decisions that have no outcome, for their new contexts.", "--revise")
    ] = False,
    encoding: Encoding = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
) -> None:
    """Decide for new contexts with the policy that `gdro tune` recommended, and keep what it learns.

    The exit status is 3 if the decisions were written, but the policy's alarm is raised.
    """
    from gdro_dist.engine.cluster import cluster
    from gdro_dist.runs.deciding import decide

    def computing(count: int) -> contextlib.AbstractContextManager[None]:
        return cluster(address) if address or count >= _MANY else contextlib.nullcontext()

    reading = {"encoding": encoding, "sheet": sheet, "decimal": decimal, "day_first": day_first}
    text, has_alarm = decide(directory, contexts, out, outcomes, computing, trust, revise, **reading)
    print(text)
    if has_alarm:
        raise typer.Exit(3)
