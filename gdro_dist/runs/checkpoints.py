"""Where a trained generator is kept, so that it is trained once."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.files import in_ray_job, write_atomically
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.generators import seen_rows
from gdro_dist.generators.training import MAX_CHECKPOINT_BYTES, load_weights, read_checkpoint, to_checkpoint
from gdro_dist.kinds.mixture import Ensemble
from gdro_dist.kinds.recipe import Recipe
from gdro_dist.runs.manifest import warn
from gdro_dist.runs.store import Store
from gdro_dist.tables.text import checked_file

NAME = "generator.safetensors"


def _cached(recipe: Recipe) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gdro-dist"
    return Path(os.environ.get("GDRO_CACHE_DIR") or default) / f"{recipe.code_key()}.safetensors"


def _named(recipe: Recipe) -> Path | None:
    return None if recipe.settings.checkpoint is None else Path(recipe.settings.checkpoint).expanduser()


def _own(store: Store) -> bytes | None:
    """The run's own checkpoint, if it is as it was written."""
    content = store.read(NAME)
    if content is None:
        return None
    if (store.manifest() or {}).get("generator") in (None, hashlib.sha256(content).hexdigest()):
        with contextlib.suppress(InputError):
            read_checkpoint(content, NAME)
            return content
    notice(f"{store.location}/{NAME} is damaged, so the generator is made again.")
    return None


def _say_missing(recipe: Recipe, store: Store, has_own: bool) -> None:
    cause = (
        "A job's upload leaves out what .gitignore lists, which is the likely cause: put the file on shared storage."
        if in_ray_job()
        else "If it should exist, check the path and the working directory."
    )
    missing = f"generator.checkpoint names {recipe.settings.checkpoint}, which does not exist."
    if recipe.settings.require_checkpoint:
        raise InputError(f"{missing} {cause}")
    instead = "the one that this run began with" if has_own else "one trained from the config"
    warn(store, f"{missing} The generator is {instead}. {cause} generator.require_checkpoint=true makes this an error.")


def _check_unseen(experiment: Experiment, description: dict[str, Any], source: str, has_begun: bool) -> None:
    """Refuse a checkpoint that learnt from the test rows, or was fitted to rows that choose a radius."""
    recipe, data = experiment.recipe, experiment.dataset
    assert recipe is not None
    if description.get("key") == recipe.key():
        return
    remedy = "Name a new file to train a model into"
    if "rows" not in description:
        if not (has_begun or recipe.settings.assume_unseen or data.test.outcomes is None):
            raise InputError(
                f"{source} was trained on other data, settings or seed, by a release that did not record the rows. "
                f"{remedy}. If you know that it never saw the test rows, set generator.assume_unseen=true."
            )
        return
    fitted, watched = (seen_rows.from_text(description["rows"][name]) for name in ("train", "validation"))
    checks = [("test", data.test, np.concatenate([fitted, watched]))]
    if experiment.is_calibrated:
        checks.append(("validation", data.validation, fitted))
    for name, split, seen in checks:
        if split.outcomes is None:  # it is scored on new draws of the true law
            continue
        if seen_rows.overlaps(seen, split.contexts, split.outcomes):
            raise InputError(
                f"{source} was trained on rows of this run's {name} split, so its costs there would be too low. "
                f"{remedy}, or keep to the splits that it was trained with."
            )


def _of_members(experiment: Experiment, settings: Ensemble, has_begun: bool) -> bytes:
    """One checkpoint, of a mixture whose members each have their own."""
    recipe = experiment.recipe
    assert recipe is not None
    model = settings.untrained(recipe.train)
    for fit, file in zip(model.fits, settings.mixture.files()):
        tensors, description = read_checkpoint(checked_file(file, MAX_CHECKPOINT_BYTES).read_bytes(), str(file))
        if description["columns"] != recipe.columns:
            raise InputError(f"{file} was trained on other products. Leave it out of generator.checkpoints.")
        _check_unseen(experiment, description, str(file), has_begun)
        load_weights(fit, tensors, str(file))
    return to_checkpoint(model, {"columns": recipe.columns})


def find(experiment: Experiment, store: Store) -> tuple[bytes, str] | None:
    """The checkpoint and its source: the file that the config names, the run's own, or the cache's."""
    recipe = experiment.recipe
    assert recipe is not None
    stored, named = _own(store), _named(recipe)
    if isinstance(recipe.settings, Ensemble) and recipe.settings.mixture.checkpoints:
        content = _of_members(experiment, recipe.settings, stored is not None)
        if stored not in (None, content):
            raise InputError(f"{store.location} was run with other generator.checkpoints. Choose a new --out.")
        return content, "generator.checkpoints"
    if named is not None and named.exists():
        content = checked_file(named, MAX_CHECKPOINT_BYTES).read_bytes()
        if stored not in (None, content):
            raise InputError(f"{store.location} was run with another generator than {named}. Choose a new --out.")
        _check_unseen(experiment, read_checkpoint(content, str(named))[1], str(named), stored is not None)
        return content, str(named)
    if named is not None:
        _say_missing(recipe, store, stored is not None)
    if stored is not None:
        return stored, f"{store.location}/{NAME}"
    with contextlib.suppress(OSError, InputError):
        cached = _cached(recipe)
        content = cached.read_bytes()
        read_checkpoint(content, "the cache")
        return content, str(cached)
    return None


def keep(recipe: Recipe, store: Store, content: bytes, is_new: bool = False) -> None:
    """Save it with the run and under the config's name; and in the cache, if it was just trained."""
    if store.read(NAME) != content:
        store.write(NAME, content)
        if store.manifest() is not None:
            store.update_manifest({"generator": hashlib.sha256(content).hexdigest()})
    if is_new:
        with contextlib.suppress(OSError):
            write_atomically(_cached(recipe), content)
    named = _named(recipe)
    if named is not None and not named.exists():
        try:
            write_atomically(named, content)
        except OSError as error:
            notice(f"The generator could not be saved to {named} ({error.strerror}); it is in {store.location}.")
