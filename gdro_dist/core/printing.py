"""Results that print as a short summary, in a terminal and in a notebook."""

from typing import Any


class Summarised:
    """IPython would otherwise list all the fields of a dataclass."""

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))
