"""A sweep's cells, and its summary across seeds."""

import itertools
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.errors import InputError
from gdro_dist.experiments.config import Config
from gdro_dist.experiments.loading import parse_config, with_changes

MAX_CELLS = 10_000


@dataclass(frozen=True)
class Cell:
    number: int
    changes: dict[str, Any]
    config: Config


def expand(config: Config) -> list[Cell]:
    """Each entry of sweep.cells at each point of sweep.grid."""
    grid, listed = config.sweep.grid, config.sweep.cells or [{}]
    if not grid and not config.sweep.cells:
        raise InputError("There is nothing to sweep. Add a grid, such as 'sweep.grid.seed=[0,1,2]', or sweep.cells.")
    count = len(listed) * int(np.prod([float(len(values)) for values in grid.values()]))
    if count > MAX_CELLS:
        raise InputError(f"This sweep has {count:,} cells, and the limit is {MAX_CELLS:,}. Split it.")
    cells = []
    base: dict[str, Any] = config.plain() | {"sweep": {}}
    for number, (own, point) in enumerate(itertools.product(listed, itertools.product(*grid.values()))):
        changes = own | dict(zip(grid, point))
        try:
            cells.append(Cell(number, changes, parse_config(with_changes(base, changes))))
        except InputError as error:
            raise InputError(f"Cell {number} {json.dumps(changes)}: {error}") from None
    return cells


def swept_columns(cells: list[Cell]) -> pd.DataFrame:
    """A row per cell: its number, its seed and each swept key, as numbers where they all are."""
    columns: dict[str, list[Any]] = {"cell": [cell.number for cell in cells], "seed": [c.config.seed for c in cells]}
    for key in dict.fromkeys(key for cell in cells for key in cell.changes if key != "seed"):
        values = [cell.changes.get(key) for cell in cells]
        numeric = all(type(value) in (int, float) for value in values)
        columns[key] = (
            values if numeric else [v if isinstance(v, str) else "" if v is None else json.dumps(v) for v in values]
        )
    return pd.DataFrame(columns)


def across_seeds(summaries: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Each metric's mean over the seeds, and Student's 95% interval for the main ones."""
    from scipy.stats import t

    groups = summaries.drop(columns=["cell", "seed"]).groupby([*keys, "slice", "method"], sort=False)
    table, seeds = groups.mean(), groups.size()
    table.insert(0, "seeds", seeds)
    table["contexts"] = groups["contexts"].sum()
    for metric in [name for name in ("mean_cost", "regret", "collisions") if name in table]:
        half = t.ppf(0.975, seeds - 1) * groups[metric].sem()
        place = table.columns.get_loc(metric)
        table.insert(place + 1, f"{metric}_low", table[metric] - half)
        table.insert(place + 2, f"{metric}_high", table[metric] + half)
    return table.reset_index()
