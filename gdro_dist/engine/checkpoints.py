"""Where a trained generator is kept, so that it is trained once."""

import contextlib
import os
from pathlib import Path

from gdro_dist import __version__
from gdro_dist.data.text import checked_file
from gdro_dist.engine.store import Store
from gdro_dist.errors import InputError, notice
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.files import write_atomically
from gdro_dist.generators.training import MAX_CHECKPOINT_BYTES, read_checkpoint

NAME = "generator.safetensors"


def _cached(key: str) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gdro-dist"
    # Another release may train the same settings into another model.
    return Path(os.environ.get("GDRO_CACHE_DIR") or default) / f"{__version__}-{key}.safetensors"


def _named(experiment: Experiment) -> Path | None:
    path = getattr(experiment.config.generator, "checkpoint", None)
    return None if path is None else Path(path).expanduser()


def find(experiment: Experiment, store: Store, key: str) -> tuple[bytes, str] | None:
    """The checkpoint and its source: the file that the config names, the run's own, or the cache's."""
    own, named = store.read(NAME), _named(experiment)
    if named is not None and named.exists():
        content = checked_file(named, MAX_CHECKPOINT_BYTES).read_bytes()
        if own not in (None, content):
            raise InputError(f"{store.location} was run with another generator than {named}. Choose a new --out.")
        if read_checkpoint(content, str(named))[1].get("key") != key:
            notice(
                f"{named} was trained on other data, settings or seed. Make sure that it never saw the test contexts."
            )
        return content, str(named)
    if own is not None:
        return own, f"{store.location}/{NAME}"
    with contextlib.suppress(OSError, InputError):
        content = _cached(key).read_bytes()
        read_checkpoint(content, "the cache")
        return content, str(_cached(key))
    return None


def keep(experiment: Experiment, store: Store, content: bytes, key: str | None = None) -> None:
    """Save it with the run and under the config's name; and in the cache, if it was just trained for `key`."""
    if NAME not in store.names():
        store.write(NAME, content)
    if key is not None:
        with contextlib.suppress(OSError):
            write_atomically(_cached(key), content)
    named = _named(experiment)
    if named is not None and not named.exists():
        try:
            write_atomically(named, content)
        except OSError as error:
            notice(f"The generator could not be saved to {named} ({error.strerror}); it is in {store.location}.")
