"""Values in nested dicts and lists, by the keys that lead to them."""

import functools
from collections.abc import Iterator
from typing import Any

Place = tuple[str | int, ...]
ABSENT = object()


def leaves(value: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Each value in nested dicts and lists that is neither, with its place."""
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(part, (*place, key))
    else:
        yield place, value


def dotted(place: Place) -> str:
    return ".".join(map(str, place))


def value_at(values: Any, place: Place) -> Any:
    try:
        return functools.reduce(lambda node, key: node[key], place, values)
    except (KeyError, IndexError, TypeError):
        return ABSENT


def put(values: Any, place: Place, value: Any) -> None:
    value_at(values, place[:-1])[place[-1]] = value
