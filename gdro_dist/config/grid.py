"""A sweep's cells."""

import itertools
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.config.loading import parse_config, with_changes
from gdro_dist.config.schema import Config
from gdro_dist.core.errors import InputError, prefixed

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
    for number, (given, point) in enumerate(itertools.product(listed, itertools.product(*grid.values()))):
        changes = given | dict(zip(grid, point))
        with prefixed(f"Cell {number} {json.dumps(changes)}"):
            cells.append(Cell(number, changes, parse_config(with_changes(base, changes), config)))
    return cells


def swept_columns(cells: list[Cell]) -> pd.DataFrame:
    """A row per cell: its number, its seed and each swept key, as numbers where they all are."""
    columns: dict[str, list[Any]] = {"cell": [cell.number for cell in cells], "seed": [c.config.seed for c in cells]}
    for key in dict.fromkeys(key for cell in cells for key in cell.changes if key != "seed"):
        values = [cell.changes.get(key) for cell in cells]
        numeric = all(type(value) in (int, float) for value in values)
        texts = [value if isinstance(value, str) else "" if value is None else json.dumps(value) for value in values]
        columns[key] = values if numeric else texts
    return pd.DataFrame(columns)
