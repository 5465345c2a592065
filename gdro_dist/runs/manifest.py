"""What a run directory is for, whether some work may go on in it, and so which folder a sweep's cell gets."""

import collections
import functools
import importlib.metadata
import itertools
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gdro_dist
from gdro_dist.core.datasets import fingerprint
from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.masking import masked
from gdro_dist.runs.store import RUN_FORMAT, Store

_PACKAGES = ("torch", "ray", "numpy", "scipy", "optuna", "pyarrow", "pandas")
_DECISIVE = ("gdro-dist", "torch", "optuna")  # another version of these may give other decisions
_GROWING = ("code", "sources")  # digests of an identity that later work may add to


@functools.cache
def _versions() -> dict[str, str]:
    return {"gdro-dist": gdro_dist.__version__} | {name: importlib.metadata.version(name) for name in _PACKAGES}


@functools.cache
def _git_state() -> dict[str, Any] | None:
    """Of the working directory, where the user's config and code are."""
    try:
        commit, changes = (
            subprocess.run(["git", *words], capture_output=True, text=True, check=True, timeout=10).stdout.strip()
            for words in (["rev-parse", "HEAD"], ["status", "--porcelain", "--untracked-files=no"])
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return {"commit": commit, "has_changes": bool(changes)}


def warn(store: Store, message: str) -> None:
    """Say it now, and keep it for the report."""
    notice(message := masked(message))
    if (manifest := store.manifest()) is not None and message not in manifest.get("warnings", []):
        store.update_manifest({"warnings": [*manifest.get("warnings", []), message]})


def methods_of(manifest: dict[str, Any]) -> dict[str, Any]:
    """The settings of every method that the directory has ever held, in the order that they came."""
    return manifest.get("methods") or _resolved(manifest["config"]["methods"])


def _resolved(methods: dict[str, Any]) -> dict[str, Any]:
    """A method that follows another's radius depends on that one's settings too."""
    return {
        label: entry | ({"follows": methods[entry["radius_of"]]} if "radius_of" in entry else {})
        for label, entry in methods.items()
    }


def differences(manifest: dict[str, Any], command: str, identity: dict[str, Any]) -> list[str]:
    """What forbids this work to reuse the directory's rows. Methods may come and go, but none may change."""
    wanted = json.loads(json.dumps({"command": command, **identity}))
    if command == "sweep":  # each cell has a directory of its own, which is compared
        return _differences(manifest.get("command"), command, "command")
    held: dict[str, Any] = {key: manifest.get(key) for key in wanted}
    asked, known = _resolved(wanted["config"]["methods"]), methods_of(manifest)
    for side, methods in ((wanted, asked), (held, known)):
        side["config"] = side["config"] | {"methods": {label: methods[label] for label in asked if label in known}}
    if held["config"]["data"].get("read", {}).get("missing") == "zero" and "read" in wanted["config"]["data"]:
        # That was the default up to format 4. A gap that is now unknown shows among the inputs.
        wanted["config"]["data"]["read"].setdefault("missing", "zero")
    if "checkpoint" not in held["inputs"] and manifest["format_version"] < 4:  # a folder had no fingerprint then
        wanted["inputs"].pop("checkpoint", None)
    # What only a new method uses, or an earlier format did not record, is held from now on.
    for key in _GROWING:
        digests = wanted[key] = identity.get(key, {})
        held[key] = digests | {name: digest for name, digest in manifest.get(key, {}).items() if name in digests}
    return _differences(held, wanted)


def check_claim(store: Store, command: str, identity: dict[str, Any]) -> dict[str, Any] | None:
    """Refuse a directory that is neither empty nor this work's. It only reads, and returns the manifest."""
    manifest = store.manifest()
    if manifest is None and store.names():
        raise InputError(f"{store.location} holds other files and is not a run directory. Choose a new --out.")
    if manifest is not None and (changed := differences(manifest, command, identity)):
        raise InputError(
            f"{store.location} holds a run with a different {', '.join(changed[:5])}, and results are never mixed. "
            "Choose a new --out, give a changed method a new label, or restore the old config, code and inputs."
        )
    return manifest


def claim(store: Store, command: str, identity: dict[str, Any], notes: dict[str, Any]) -> None:
    """Mark an empty directory as this work's, or check that a used one already is."""
    manifest, methods = check_claim(store, command, identity), _resolved(identity["config"]["methods"])
    if manifest is None:
        origin = {"format_version": RUN_FORMAT, "command": command, "versions": _versions(), "git": _git_state()}
        store.write_json("manifest.json", origin | identity | {"methods": methods, "notes": notes})
        return
    changes = identity | {"format_version": RUN_FORMAT, "methods": methods_of(manifest) | methods}
    changes |= {key: manifest.get(key, {}) | identity[key] for key in _GROWING if key in identity}
    changes |= {"notes": notes} if command == "sweep" else {}
    if json.loads(json.dumps(changes)) != {key: manifest.get(key) for key in changes}:
        store.update_manifest(changes)


def reserve(store: Store, methods: dict[str, Any]) -> list[str]:
    """Of these further methods, the labels that the directory can hold with these settings. It then does."""
    known, asked = methods_of(store.manifest() or {}), json.loads(json.dumps(_resolved(methods)))
    free = {label: entry for label, entry in asked.items() if known.get(label, entry) == entry}
    if free.keys() - known.keys():
        store.update_manifest({"methods": known | free})
    return list(free)


def warn_of_other_versions(store: Store) -> None:
    """For a directory in which more is about to be solved."""
    began = (store.manifest() or {}).get("versions", {})
    if other := [name for name in _DECISIVE if began.get(name, _versions()[name]) != _versions()[name]]:
        changes = ", ".join(f"{name} {began[name]} to {_versions()[name]}" for name in other)
        warn(store, f"This run was resumed across a change of version ({changes}). Its results may differ across it.")


def _differences(old: Any, new: Any, prefix: str = "") -> list[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [prefix.rstrip(".")]
    return [line for key in old | new for line in _differences(old.get(key), new.get(key), f"{prefix}{key}.")]


def _apart_from_methods(identity: dict[str, Any]) -> str:
    return fingerprint([identity["config"] | {"methods": None}, identity.get("inputs")])


def cell_folders(cells: Store, command: str, identities: dict[int, dict[str, Any]]) -> dict[int, str]:
    """A folder's name for each cell's number. Folders that no cell wants any more are left as they are."""
    names, unclaimed = sorted(cells.names()), collections.defaultdict[str, dict[str, Any]](dict)
    with ThreadPoolExecutor(8) as readers:
        for name, manifest in zip(names, readers.map(lambda name: cells.child(name).manifest(), names)):
            if manifest is not None:
                unclaimed[_apart_from_methods(manifest)][name] = manifest
    folders: dict[int, str] = {}
    for needs_all in (True, False):  # a cell whose work is all in some folder has the first claim on it
        for number in sorted(identities.keys() - folders.keys()):
            identity = identities[number]
            candidates, labels = unclaimed[_apart_from_methods(identity)], identity["config"]["methods"].keys()
            fitting = (name for name, manifest in candidates.items() if not differences(manifest, command, identity))
            usable = {name: len(labels & methods_of(candidates[name]).keys()) for name in fitting}
            best = max(usable, key=usable.__getitem__, default=None)
            if best is not None and (usable[best] == len(labels) or not needs_all):
                folders[number] = best
                del candidates[best]
    taken, new = set(names), sorted(identities.keys() - folders.keys())
    folders |= {number: f"{number:04}" for number in new if f"{number:04}" not in taken}
    taken |= set(folders.values())
    free = (name for number in itertools.count() if (name := f"{number:04}") not in taken)
    return {number: folders.get(number) or next(free) for number in identities}
