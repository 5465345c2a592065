"""A file that could be read in more than one way, and how its reader's options are spelt for whoever is asked."""

import contextlib
import contextvars
import csv
import io
import json
import re
import shlex
from collections.abc import Iterator
from typing import Any

from gdro_dist.core.errors import InputError, rewording
from gdro_dist.core.progress import assigned

Readings = dict[str, dict[str, Any]]  # each in words, and the `ReadOptions` that choose it
typed_command = contextvars.ContextVar[list[str] | None]("typed_command", default=None)  # at the command line
_is_for_a_config = contextvars.ContextVar("is_for_a_config", default=False)
_SWITCHES = {
    "--day-first": "day_first=true",
    "--month-first": "day_first=false",
    "--count-rows": "count_rows=true",
    "--all-rows": "all_rows=true",
}
_FLAG = re.compile(
    r"--(?:(encoding|sheet|decimal|timezone|where|per|missing|duplicates|negative|last-period|[a-z]+-columns?)"
    r"( (?:cp1252|zero|interpolate|error|sum|last|keep|drop|week|month)\b| '[^']*')?|[a-z]+-(?:first|rows))"
)


def _listed(names: list[str]) -> str:
    """As one argument, in which a name with a comma is quoted."""
    csv.writer(text := io.StringIO()).writerow(names)
    return text.getvalue().strip()


def flags(options: dict[str, Any]) -> list[str]:
    """Options as the arguments of `gdro inspect`, `gdro order` or `gdro decide`."""
    words = []
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if name == "day_first":
            words.append(flag if value else "--month-first")
        elif name == "where":
            words += [word for condition in value for word in (flag, condition)]
        elif value is True:
            words.append(flag)
        else:
            words += [flag, _listed(value) if isinstance(value, list) else value]
    return words


def _as_key(flag: re.Match[str]) -> str:
    if flag[1] is None:
        return f"data.read.{_SWITCHES[flag[0]]}" if flag[0] in _SWITCHES else flag[0]
    key = f"data.read.{flag[1].replace('-', '_')}"
    return f"{key}={flag[2].strip()}" if flag[2] else key


@contextlib.contextmanager
def for_a_config() -> Iterator[None]:
    """In the block, a reader's advice names the keys under `data.read` in place of flags."""
    with assigned(_is_for_a_config, True), assigned(rewording, lambda text: _FLAG.sub(_as_key, text)):
        yield


class Doubt(InputError):
    """Each of its `readings` gives the options that settle it, and `arguments` has those as they are typed."""

    why: str
    readings: Readings
    arguments: list[list[str]]

    @classmethod
    def about(cls, why: str, readings: Readings, shown: str = "", command: list[str] | None = None) -> "Doubt":
        """`shown` stands under the cause. `command` serves where the reader was called from Python."""
        if _is_for_a_config.get():
            command = None
            arguments = [
                [f"data.read.{name}={json.dumps(value, ensure_ascii=False)}" for name, value in options.items()]
                for options in readings.values()
            ]
        else:
            arguments = list(map(flags, readings.values()))
        start = typed_command.get() or command or []
        lines = [why, shown] if shown else [why]
        for number, (words, own) in enumerate(zip(readings, arguments), 1):
            lines += [f"{number}. If {words}:", f"     {shlex.join([*start, *own])}"]
        if typed_command.get() is None and not _is_for_a_config.get():
            keywords = ", ".join(f"{name}={value!r}" for name, value in next(iter(readings.values())).items())
            lines.append(f"In Python these are keyword arguments, such as {keywords}.")
        doubt = cls("\n".join(lines))
        doubt.why, doubt.readings, doubt.arguments = why, readings, arguments
        return doubt
