"""Finding a kind by its name, which is the name of its file. Adding the file is all that adding a kind takes."""

import importlib
import inspect
import pkgutil
from typing import Any

from gdro_dist.errors import InputError, suggestion
from gdro_dist.kinds import imports
from gdro_dist.kinds.base import Kind
from gdro_dist.methods.base import Method

_PACKAGES = {
    "data": "gdro_dist.kinds.data",
    "generator": "gdro_dist.kinds.generator",
    "problem": "gdro_dist.kinds.problem",
    "method": "gdro_dist.methods",  # a method's fields are its settings, so it needs no second file
}


def _defined_in(category: str, name: str) -> Any:
    module = importlib.import_module(f"{_PACKAGES[category]}.{name}")
    for value in vars(module).values():
        if inspect.isclass(value) and value.__module__ == module.__name__:
            if issubclass(value, Kind) and value.model_fields["kind"].default == name:
                return value
            if issubclass(value, Method) and vars(value).get("kind") == name:
                return value
    return None


def _files(category: str) -> list[str]:
    return [module.name for module in pkgutil.iter_modules(importlib.import_module(_PACKAGES[category]).__path__)]


def names(category: str) -> list[str]:
    return [name for name in _files(category) if _defined_in(category, name)]


def find(category: str, name: str) -> Any:
    """The class of that kind. A method may also be named by import path."""
    if category == "method" and imports.is_path(name):
        found = imports.resolve(name)
        if not (inspect.isclass(found) and issubclass(found, Method)):
            raise InputError(f"{name} must be a subclass of gd.Method or gd.RobustMethod.")
        return found
    found = _defined_in(category, name) if name in _files(category) else None
    if found is None:
        noun = "method" if category == "method" else f"kind of {category}"
        raise InputError(f"There is no {noun} '{name}'. {suggestion(name, names(category))}")
    return found


def settings(category: str, values: Any) -> Any:
    """A section of a config as its kind's settings. A kind that is an import path stands for a custom factory."""
    if isinstance(values, Kind):
        return values
    if not isinstance(values, dict) or not isinstance(values.get("kind"), str):
        raise InputError(f"it needs a `kind`. Choose from: {', '.join(names(category))}.")
    if imports.is_path(values["kind"]):
        own = find(category, "custom").model_fields
        options = {key: value for key, value in values.items() if key not in own} | (values.get("options") or {})
        kept = {key: value for key, value in values.items() if key in own}
        values = kept | {"kind": "custom", "factory": values["kind"], "options": options}
    return find(category, values["kind"]).model_validate(values)
