"""Opening a user's file: its size, and its text."""

import codecs
from os import PathLike
from pathlib import Path

import webencodings

from gdro_dist.core.errors import InputError

_SHOWN = 80  # characters of a line


def checked_file(path: str | PathLike[str], limit: int, remedy: str = "Check the path.") -> Path:
    """`path`, if it is a file of at most `limit` bytes."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}. {remedy}")
    size = path.stat().st_size
    if size > limit:
        raise InputError(f"{path} is {size >> 20} MB, and the limit is {limit >> 20} MB. Split it or cut it down.")
    return path


def read_text(path: Path, encoding: str | None = None, remedy: str = "Save it as UTF-8.") -> str:
    """The file's text, with plain newlines. Without a byte-order mark, it is in `encoding` or else UTF-8."""
    try:
        codec = codecs.lookup(encoding or "utf-8")
        text = webencodings.decode(path.read_bytes(), webencodings.Encoding(codec.name, codec), "strict")[0]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except LookupError:
        raise InputError(f"'{encoding}' is not a known encoding. Try utf-8, cp1252, cp1251 or cp932.") from None
    except UnicodeDecodeError as error:
        number = error.object.count(b"\n", 0, error.start)
        line = error.object.split(b"\n", number + 1)[number].decode(errors="replace").strip()[:_SHOWN]
        raise InputError(f"{path.name}, line {number + 1}, is not {encoding or 'UTF-8'}: {line!r}. {remedy}") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text[:2000]:
        raise InputError(f"{path} is not {encoding or 'UTF-8'} text. {remedy}")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
