"""Declaring a command's flags."""

from typing import Annotated, Any

import typer


def option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, show_default=False)


DayFirst = Annotated[bool | None, option("How to read 01/02/2024.", "--day-first/--month-first")]
Decimal = Annotated[str | None, option("The decimal mark, '.' or ','.")]
Encoding = Annotated[str | None, option("The encoding of a file that is not UTF-8, such as cp1252.")]
Sheet = Annotated[str | None, option("The sheet of a workbook, or several with commas between.")]
