"""Finding each cell of a sweep a folder: one that already holds its work, or else a new one."""

import collections
import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gdro_dist.core.datasets import fingerprint
from gdro_dist.runs.manifest import differences, methods_of
from gdro_dist.runs.store import Store


def _apart_from_methods(identity: dict[str, Any]) -> str:
    return fingerprint([identity["config"] | {"methods": None}, identity.get("inputs")])


def cell_folders(cells: Store, command: str, identities: dict[int, dict[str, Any]]) -> dict[int, str]:
    """A folder's name for each cell's number. Folders that no cell wants any more are left as they are."""
    names, unclaimed = sorted(cells.names()), collections.defaultdict[str, dict[str, Any]](dict)
    with ThreadPoolExecutor(8) as readers:
        for name, manifest in zip(names, readers.map(lambda name: cells.child(name).manifest(), names)):
            if manifest is not None:
                unclaimed[_apart_from_methods(manifest)][name] = manifest
    found: dict[int, str] = {}
    for needs_all in (True, False):  # a cell whose work is all in some folder has the first claim on it
        for number in sorted(identities.keys() - found.keys()):
            identity = identities[number]
            own, labels = unclaimed[_apart_from_methods(identity)], identity["config"]["methods"].keys()
            usable = {
                name: len(labels & methods_of(each).keys())
                for name, each in own.items()
                if not differences(each, command, identity)
            }
            best = max(usable, key=usable.__getitem__, default=None)
            if best is not None and (usable[best] == len(labels) or not needs_all):
                found[number] = best
                del own[best]
    taken, new = set(names), sorted(identities.keys() - found.keys())
    found |= {number: f"{number:04}" for number in new if f"{number:04}" not in taken}
    taken |= set(found.values())
    free = (name for number in itertools.count() if (name := f"{number:04}") not in taken)
    return {number: found.get(number) or next(free) for number in identities}
