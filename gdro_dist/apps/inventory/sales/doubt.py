"""A file that could be read in more than one way."""

import shlex
from collections.abc import Iterable
from typing import Any

import numpy as np

from gdro_dist.core.errors import InputError
from gdro_dist.tables.table import Table, as_text

Readings = dict[str, dict[str, Any]]  # each in words, and the options of `read_sales` that choose it


def flags(options: dict[str, Any]) -> str:
    """Options as they are typed on the command line."""
    words = []
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if name == "day_first":
            words.append(flag if value else "--month-first")
        elif name == "where":
            words += [word for condition in value for word in (flag, shlex.quote(condition))]
        else:
            text = ",".join(value) if isinstance(value, list) else value
            words += [flag] if value is True else [flag, shlex.quote(text)]
    return " ".join(words)


class Doubt(InputError):
    """Each of its `readings` gives the options that settle it, so that a terminal can ask."""

    readings: Readings

    @classmethod
    def about(cls, table: Table, why: str, columns: Iterable[int], readings: Readings) -> "Doubt":
        lines = [f"{table.source}: {why}"]
        for column in list(columns)[:12]:
            codes = list(dict.fromkeys(table.codes[np.flatnonzero(table.codes[:, column])[:200], column]))[:5]
            lines.append(f"  {table.names[column]}: {', '.join(as_text(table.vocabulary[code]) for code in codes)}")
        lines += [f"{number}. If {words}, pass {flags(way)}" for number, (words, way) in enumerate(readings.items(), 1)]
        doubt = cls("\n".join(lines))
        doubt.readings = readings
        return doubt
