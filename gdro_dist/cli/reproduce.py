"""`gdro reproduce`."""

from typing import Annotated

import typer

from gdro_dist.cli.common import Address, Out
from gdro_dist.core.flags import option

_STUDIES = "Any of synthetic, m5 and navigation, and KEY=VALUE changes to their configs. Default: all that have data."


def reproduce(
    studies: Annotated[list[str] | None, typer.Argument(help=_STUDIES)] = None,
    data: Annotated[str | None, option("A folder that holds the data files. Default: GDRO_DATA.")] = None,
    seeds: Annotated[int, option("How many seeds. More can be added later. Default: 1.")] = 1,
    quick: Annotated[bool, option("Small models and few contexts, to see that it all runs.", "--quick")] = False,
    out: Out = None,
    address: Address = None,
) -> None:
    """Run the paper's studies, and set our results and verdicts beside its own. The same command resumes."""
    from gdro_dist.engine.reproducing import reproduce

    print(reproduce(studies or [], data, seeds, quick, out, address))
