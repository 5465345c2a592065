"""`gdro sweep`."""

from typing import Annotated

from gdro_dist.cli.common import Address, Config, Out, Overrides, load, present
from gdro_dist.core.flags import option


def sweep(
    config: Config,
    overrides: Overrides = None,
    out: Out = None,
    address: Address = None,
    dry_run: Annotated[bool, option("Print the cells and the amount of work, and stop.", "--dry-run")] = False,
) -> None:
    """Run a grid of configs, given as 'sweep.grid.seed=[0,1,2]' or in the file."""
    settings = load(config, overrides)
    from gdro_dist.engine.sweep import describe, sweep

    if dry_run:
        cells, total = describe(settings)
        print(f"{cells.to_string(index=False)}\n\n{total}")
    else:
        present(sweep(settings, out, address))
