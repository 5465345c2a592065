"""Whether the code that a run directory names may be called.

A driver signs each config that it stores, with a key that only its user can read. A config that someone else stored,
or that was changed since, does not match.
"""

import contextlib
import hmac
import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from gdro_dist.config.loading import to_yaml
from gdro_dist.config.schema import Config
from gdro_dist.core.errors import InputError
from gdro_dist.runs.store import Store

_MARK = b"# signature: "


def _key_file() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "gdro-dist" / "key"


def _make_key() -> None:
    """Unless there is one. Without a home to write to there is none, and the user's own runs need --trust too."""
    with contextlib.suppress(OSError):
        _key_file().parent.mkdir(parents=True, exist_ok=True)
        with open(_key_file(), "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(secrets.token_bytes(32))


def _signature(text: bytes) -> bytes:
    """A YAML comment; or nothing, without a key."""
    with contextlib.suppress(OSError):
        if key := _key_file().read_bytes():
            return _MARK + hmac.new(key, text, "sha256").hexdigest().encode() + b"\n"
    return b""


def write_config(store: Store, name: str, config: Config) -> None:
    text = to_yaml(config)
    if config.import_paths():
        _make_key()
        text += _signature(text)
    store.write(name, text)


def is_own(content: bytes) -> bool:
    """Whether `write_config` wrote just this for the present user."""
    text, mark, rest = content.rpartition(_MARK)
    return bool(mark) and hmac.compare_digest(mark + rest, _signature(text))


def refusal(store: Store, paths: Iterable[str], remedy: str) -> InputError:
    calls = "".join(f"\n  {path!r}" for path in dict.fromkeys(paths))
    cause = f"Nothing shows that you made {store.location}, and using it would import and call:"
    return InputError(f"{cause}{calls}\n{remedy}")
