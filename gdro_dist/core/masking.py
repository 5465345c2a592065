"""Keeping passwords and keys out of every file, page and message.

A secret is known by its place: a URI's password, or a value whose name says so, as in `api_key: …` or `password=…`.
Once it has been seen there, or in the environment, it is also known by its value wherever it turns up.
"""

import functools
import html
import os
import re
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote, unquote

from gdro_dist.core.nested import Place

MASK = "***"
REFERENCE = re.compile(r"\$\{env:([A-Za-z_]\w*)\}")
URI_PASSWORD = re.compile(r"(?:s3://[^\s:/@]*:|://[^\s:/@]*:(?!\d{1,5}[/?]))(\S+)@")  # other digits are a port

_URI_TOKEN = re.compile(r"https?://([^\s:/@?]+)@")
_ASSIGNMENT = re.compile(r"""(?<![\w.-])([\w.-]{1,80})=(?=('[^']*'|"[^"]*"|\$?\{[^}]*\}|[^\s&;'"]+))""")
_PASSWORD = re.compile(r"(pass(word|wd|phrase|code)|secret|(^|_)(pwd?|pass))s?\d*$")
_TOKEN = re.compile(
    r"(token|credentials?|authorization|(^|_)(auth|bearer|cookie|sig|signature)"
    r"|(api|access|account|app|auth|client|encryption|licen[cs]e|private|secret|signing|subscription)_?keys?)\d*$"
)
_KEY, _LOOKS_RANDOM = re.compile(r"(^|_)key$"), re.compile(r"(?=.*\d)\S{16,}")
_SHORTEST = 6  # a shorter value is masked in its place alone, since it would match ordinary words

_stand_ins: dict[str, str] = {}  # what is shown for each value that has been seen


@functools.lru_cache(maxsize=4096)
def _in_snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[^A-Za-z0-9]+", "_", name).lower()


def is_secret(name: str, value: Any) -> bool:
    """Whether a value of this name is one. A `key` may as well be a column, and a `token` a number in a vocabulary."""
    name = _in_snake_case(name)
    if value is None or isinstance(value, bool) or value == "":
        return False
    if not isinstance(value, str):
        return bool(_PASSWORD.search(name))
    is_named = _PASSWORD.search(name) or _TOKEN.search(name) or (_KEY.search(name) and _LOOKS_RANDOM.fullmatch(value))
    return bool(is_named) and not (os.sep in value and os.path.exists(value))


def remember(value: str, stand_in: str = MASK) -> None:
    """From now on `masked` shows this in the value's place, also where the value was escaped or quoted."""
    forms = value, unquote(value), quote(value, safe=""), repr(value)[1:-1], html.escape(value)
    for form in forms:
        if len(form) >= _SHORTEST:
            _stand_ins.setdefault(form, stand_in)


def _spans(text: str) -> Iterator[tuple[int, int]]:
    """Where the text itself says that a secret stands, in order and without overlaps."""
    spans = [match.span(1) for pattern in (URI_PASSWORD, _URI_TOKEN) for match in pattern.finditer(text)]
    spans += [match.span(2) for match in _ASSIGNMENT.finditer(text) if is_secret(match[1], match[2])]
    reached = 0
    for start, end in sorted(spans):
        if end > reached and not REFERENCE.fullmatch(text[start:end].strip("'\"")):
            yield max(start, reached), end
            reached = end


def without_secrets(value: Any, stand_in: Callable[[Place, Any], str], place: Place = (), names: Place = ()) -> Any:
    """Nested dicts, lists and text, with stand_in(place, secret) for each secret that its place shows to be one."""
    if isinstance(value, dict):
        is_labels = place[-1:] == ("methods",)  # which are the user's own words
        return {
            key: without_secrets(part, stand_in, (*place, key), names if is_labels else (*names, key))
            for key, part in value.items()
        }
    if isinstance(value, list):
        return [without_secrets(part, stand_in, (*place, index), names) for index, part in enumerate(value)]
    if any(is_secret(str(name), value) for name in names) and not REFERENCE.search(str(value)):
        return stand_in(place, value)
    if not isinstance(value, str):
        return value
    for start, end in reversed(list(_spans(value))):
        value = value[:start] + stand_in(place, value[start:end]) + value[end:]
    return value


def masked(value: Any) -> Any:
    """Text, or nested dicts and lists, as it may be shown or stored."""

    def mask(_: Place, secret: Any) -> str:
        return MASK

    if not isinstance(value, str):
        return without_secrets(value, mask)
    in_environment = [text for name, text in os.environ.items() if len(text) >= _SHORTEST and is_secret(name, text)]
    stand_ins = dict.fromkeys(in_environment, MASK) | _stand_ins
    for text in sorted(stand_ins, key=len, reverse=True):
        value = value.replace(text, stand_ins[text])
    return without_secrets(value, mask)


def remember_secrets(value: Any) -> None:
    """All that `masked` would take out of this URI or config."""

    def note(_: Place, secret: Any) -> str:
        remember(str(secret))
        return MASK

    without_secrets(value, note)


class MaskedStream:
    """A text stream for a command's output, which takes in what libraries and Ray's workers print too."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(masked(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
