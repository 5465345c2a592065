"""A file that can be read in several ways becomes a question, and the command runs again with the answer."""

import contextlib
import shlex
import sys
from collections.abc import Callable

import typer

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.progress import assigned
from gdro_dist.tables.doubt import Doubt, typed_command


def _remembered(doubt: Doubt, arguments: list[str]) -> list[str] | None:
    """The answer that the run in --out was made with, if it is one of the readings."""
    from gdro_dist.runs.store import Store

    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--out=") else [word])]
    if words[0] not in ("run", "tune", "sweep") or "--out" not in words[:-1]:
        return None
    saved = {}
    with contextlib.suppress(InputError, KeyError):
        saved = (Store.at(words[words.index("--out") + 1]).manifest() or {})["config"]["data"]["read"]
    for options, answer in zip(doubt.readings.values(), doubt.arguments):
        if all(saved.get(name) == value for name, value in options.items()):
            notice(f"The file is read as it was when this run began: {shlex.join(answer)}")
            return answer
    return None


def _asked(doubt: Doubt) -> list[str] | None:
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        return None
    print(doubt)
    number = 0
    with contextlib.suppress(typer.Abort):
        number = typer.prompt("Which reading is right? 0 is none of them", type=int)
    return doubt.arguments[number - 1] if 0 < number <= len(doubt.arguments) else None


def asking(run: Callable[[list[str]], None], arguments: list[str]) -> None:
    answers: list[list[str]] = []
    while True:
        words = [*arguments, *(word for answer in answers for word in answer)]
        try:
            with assigned(typed_command, ["gdro", *words]):
                return run(words)
        except Doubt as doubt:
            answer = _remembered(doubt, arguments) or _asked(doubt)
            if answer is None or answer in answers:
                raise
            answers.append(answer)
