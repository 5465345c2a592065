"""How the package tells a user that something is wrong, or was assumed."""

import contextlib
import contextvars
import difflib
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any

from gdro_dist.core.masking import masked

# Advice is written with the flags of one command. Another caller puts its own names for them in here.
rewording = contextvars.ContextVar[Callable[[str], str]]("rewording", default=str)


class _Masked(Exception):
    def __init__(self, *parts: Any) -> None:
        super().__init__(*(masked(rewording.get()(part) if isinstance(part, str) else part) for part in parts))


class InputError(_Masked, ValueError):
    """Bad input. The message names the cause and the remedy.

    >>> gd.W2(radius=-1)
    Traceback (most recent call last):
    gdro_dist.core.errors.InputError: radius must be a finite number of at least 0, or one per context; got -1.
    """


class RunError(_Masked, RuntimeError):
    """Work that failed after it started. The message says what was kept."""


class Notice(UserWarning):
    """A default or a fallback that the user should know about.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gd.Notice)  # refuse what would otherwise be assumed
    ...     gd.read_sales(pd.DataFrame({"date": ["2024-03-01", "2024-03-02", "2024-03-03"], "Bun": [4, -1, 5]}))
    Traceback (most recent call last):
    gdro_dist.core.errors.Notice: ...negative sales...
    """


def notice(message: str) -> None:
    warnings.warn(masked(rewording.get()(message)), Notice, stacklevel=2)


@contextlib.contextmanager
def prefixed(place: str) -> Iterator[None]:
    """An InputError from the block also says where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices` to a misspelt word, or all of them."""
    options = sorted(choices)
    nearest = difflib.get_close_matches(word, options, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(options)}."


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def require_positive(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a finite number above 0, got {value!r}.")


Count = Annotated[int, require_count]
Positive = Annotated[float, require_positive]


def check_settings(settings: Any) -> None:
    """Run the check(name, value) that each of a dataclass's fields is annotated with, unless it is left at None."""
    for owner in (owner for owner in type(settings).__mro__ if owner.__module__.startswith("gdro_dist")):
        for name, kind in inspect.get_annotations(owner, eval_str=True).items():
            if hasattr(kind, "__metadata__") and not (getattr(settings, name) is None is getattr(owner, name, ...)):
                kind.__metadata__[0](name, getattr(settings, name))
