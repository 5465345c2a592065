"""Declaring a command's flags."""

from typing import Any

import typer


def option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, show_default=False)
