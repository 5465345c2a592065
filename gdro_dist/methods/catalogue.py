"""The methods of this package, by the names that a config gives them."""

import functools
import importlib
import pkgutil
from pathlib import Path
from typing import Any

from gdro_dist.methods.base import Method


@functools.cache
def built_in_methods() -> dict[str, Any]:
    """A new file in this folder is found by itself."""
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    values = [value for name in names for value in vars(importlib.import_module(f".{name}", __package__)).values()]
    classes = [value for value in values if isinstance(value, type) and issubclass(value, Method)]
    return {kind.kind: kind for kind in classes if "kind" in vars(kind)}
