"""A method's settings as JSON and back. Only this package's own classes are made again, so nothing is executed."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from gdro_dist.adversaries.families import NAMED_FAMILIES
from gdro_dist.calibration.risk import SCORES, AdaptiveRadius, TrackedRadius, Undercoverage
from gdro_dist.calibration.rules import OwnRule, Rule
from gdro_dist.core.errors import InputError
from gdro_dist.core.schema import Section
from gdro_dist.methods.catalogue import built_in_methods
from gdro_dist.problems.feasible import Box, FeasibleSet, Polytope
from gdro_dist.solver.algorithm1 import Algorithm1
from gdro_dist.tables.labels import by_name

_KEYWORDS = {"score": "risk", "function": "rule"}  # the argument that gives back a user's own value of a field


@functools.cache
def _classes() -> dict[str, Any]:
    parts = AdaptiveRadius, Undercoverage, Rule, OwnRule, Box, Polytope, Algorithm1
    return {kind.__name__: kind for kind in (*built_in_methods().values(), *NAMED_FAMILIES.values(), *parts)}


def encoded(value: Any, name: str) -> Any:
    if isinstance(value, TrackedRadius | np.generic):
        return float(value) if isinstance(value, float) else value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [encoded(part, name) for part in value]
    if isinstance(value, Mapping) or by_name(value)[0]:
        return {"named": {str(key): encoded(part, name) for key, part in zip(*by_name(value))}}  # type: ignore[arg-type]
    if isinstance(value, torch.Tensor):
        return {"tensor": value.tolist(), "double": value.dtype == torch.float64}
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if score := next((key for key, known in SCORES.items() if known is value), None):
        return {"score": score}
    if _classes().get(type(value).__name__) is not type(value):
        return {"own": getattr(value, "__name__", type(value).__name__), "keyword": _KEYWORDS.get(name, name)}
    fields = type(value).model_fields if isinstance(value, Section) else [own.name for own in dataclasses.fields(value)]
    saved = {"class": type(value).__name__, "fields": {key: encoded(getattr(value, key), key) for key in fields}}
    return saved | ({"names": list(map(str, value.names))} if isinstance(value, FeasibleSet) and value.names else {})


def decoded(saved: Any, given: dict[str, Any]) -> Any:
    """`given` holds the user's own functions and objects, by keyword."""
    if not isinstance(saved, dict):
        return [decoded(part, given) for part in saved] if isinstance(saved, list) else saved
    if "named" in saved:
        return {key: decoded(part, given) for key, part in saved["named"].items()}
    if "tensor" in saved:
        return torch.tensor(saved["tensor"], dtype=torch.float64 if saved["double"] else torch.float32)
    if "score" in saved:
        return SCORES[saved["score"]]
    if "own" in saved:
        if given.get(saved["keyword"]) is None:
            raise InputError(f"A saved policy holds no code. Pass its {saved['own']} again, as {saved['keyword']}=.")
        return given[saved["keyword"]]
    made = _classes()[saved["class"]](**{key: decoded(part, given) for key, part in saved["fields"].items()})
    if "names" in saved:
        object.__setattr__(made, "names", saved["names"])
    return made
