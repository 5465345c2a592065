"""Writing files so that a crash leaves the old one, and a spreadsheet runs nothing in them."""

import contextlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from gdro_dist.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes its name only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def csv_bytes(table: "pd.DataFrame") -> bytes:
    """CSV in which text that looks like a formula starts with an apostrophe. Excel needs the mark for accents."""
    table = table.rename(columns=_as_text)
    texts = {name: table[name].map(_as_text) for name in table if table[name].dtype.kind not in "fiub"}
    text = table.assign(**texts).to_csv(index=False, lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def in_ray_job() -> bool:
    """Whether the working directory is a job's upload, which lacks ignored files and is deleted afterwards."""
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def check_outlasts_job(out: str | os.PathLike | None, flag: str = "--out") -> None:
    """Refuse to leave results where Ray would delete them."""
    if not in_ray_job() or "://" in str(out):
        return
    if out is None or "runtime_resources" in Path(out).expanduser().resolve().parts:
        raise InputError(
            f"{out or 'The default directory'} is in the job's working directory, which does not outlast the job. "
            f"Give {flag} an absolute path elsewhere, or a URI for a run directory."
        )


def save_file(path: str | os.PathLike, content: bytes) -> None:
    try:
        write_atomically(Path(path).expanduser(), content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another file.") from None


def load_file(path: str | os.PathLike) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"{path} is missing or cannot be read: {error.strerror}. Check the path.") from None


def tensor_file(tensors: dict[str, Any], key: str, header: str) -> bytes:
    """A safetensors file, with a JSON header under `key`."""
    import safetensors.torch

    stored = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    return safetensors.torch.save(stored, {key: header})


@contextlib.contextmanager
def opened_tensor_file(content: bytes, source: str, key: str, newest: int, complaint: str) -> Iterator[tuple[Any, Any]]:
    """Its header and tensors, if its format is at most `newest`. Where the block finds them damaged, it complains."""
    import safetensors.torch

    try:
        tensors = {name: tensor.clone() for name, tensor in safetensors.torch.load(content).items()}
        header = json.loads(json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"][key])
        if header["format_version"] > newest:
            raise InputError(f"{source} was written by a later release of gdro-dist. Upgrade to read it.")
        yield header, tensors
    except InputError:
        raise
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(f"{source} {complaint}") from None
