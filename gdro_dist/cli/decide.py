"""`gdro decide`."""

from typing import Annotated

import typer

from gdro_dist.cli.common import Address, Directory
from gdro_dist.core.flags import option


def decide(
    directory: Directory,
    contexts: Annotated[str, typer.Argument(help="A table with a row for each new context.")],
    out: Annotated[str, option("The CSV file to write the decisions to.")],
    outcomes: Annotated[
        str | None, option("A table of what happened in earlier contexts, to learn from first.")
    ] = None,
    address: Address = None,
    trust: Annotated[bool, option("Call the code that the run names, though another user made it.", "--trust")] = False,
) -> None:
    """Decide for new contexts with the policy that `gdro tune` recommended, and keep what it learns."""
    from gdro_dist.engine.deciding import decide

    print(decide(directory, contexts, out, outcomes, address, trust))
