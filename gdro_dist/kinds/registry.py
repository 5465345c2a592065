"""Finding a kind by its name: among the methods, the general kinds, and each application's `kinds`."""

import functools
import importlib
import inspect
from typing import Any

from gdro_dist.core import imports
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.core.imports import application_modules
from gdro_dist.kinds.base import DataKind, GeneratorKind, Kind, ProblemKind
from gdro_dist.methods.base import Method
from gdro_dist.methods.catalogue import built_in_methods

_BASES: dict[str, type[Kind]] = {"data": DataKind, "generator": GeneratorKind, "problem": ProblemKind}
_GENERAL = [f"gdro_dist.kinds.{name}" for name in ("custom", "mixture", "table", "trained")]


@functools.cache
def _known(category: str) -> dict[str, Any]:
    """A method's fields are its settings, so it needs no Kind beside it."""
    if category == "method":
        return built_in_methods()
    modules = map(importlib.import_module, [*_GENERAL, *application_modules("kinds")])
    classes = (value for module in modules for value in vars(module).values() if inspect.isclass(value))
    named = {kind.model_fields["kind"].default: kind for kind in classes if issubclass(kind, _BASES[category])}
    return {name: kind for name, kind in named.items() if isinstance(name, str)}


def names(category: str) -> list[str]:
    return sorted(_known(category))


def find(category: str, name: str) -> Any:
    """The class of that kind. A method may also be named by import path."""
    if category == "method" and imports.is_path(name):
        kind = imports.resolve(name)
        if not (inspect.isclass(kind) and issubclass(kind, Method)):
            raise InputError(f"{name} must be a subclass of gd.Method or gd.RobustMethod.")
        return kind
    kind = _known(category).get(name)
    if kind is None:
        noun = "method" if category == "method" else f"kind of {category}"
        raise InputError(f"There is no {noun} '{name}'. {suggestion(name, names(category))}")
    return kind


def settings(category: str, values: Any) -> Any:
    """A section of a config as its kind's settings. A kind that is an import path stands for a custom factory."""
    if isinstance(values, Kind):
        return values
    if not isinstance(values, dict) or not isinstance(values.get("kind"), str):
        raise InputError(f"it needs a `kind`. Choose from: {', '.join(names(category))}.")
    if imports.is_path(values["kind"]):
        fields = find(category, "custom").model_fields
        options = {key: value for key, value in values.items() if key not in fields} | (values.get("options") or {})
        kept = {key: value for key, value in values.items() if key in fields}
        values = kept | {"kind": "custom", "factory": values["kind"], "options": options}
    return find(category, values["kind"]).model_validate(values)
