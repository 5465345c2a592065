"""A method and its radius rule as plain data. Only this package's own classes are made again from that."""

import dataclasses
import datetime
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from gdro_dist.adversaries.catalogue import NAMED_FAMILIES
from gdro_dist.adversaries.families import LastLayer
from gdro_dist.calibration.risk import SCORES, AdaptiveRadius, TrackedRadius, Undercoverage
from gdro_dist.calibration.rules import OwnRule, Rule
from gdro_dist.core.errors import InputError
from gdro_dist.core.schema import Section
from gdro_dist.generators.layers import immobile_outputs, last_weights
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw
from gdro_dist.methods.base import Method
from gdro_dist.methods.catalogue import built_in_methods
from gdro_dist.methods.gdro import GDRO
from gdro_dist.problems.feasible import Box, FeasibleSet, Polytope, Simplex
from gdro_dist.solver.algorithm1 import Algorithm1
from gdro_dist.tables.labels import by_name

_DRAWS = 16
_KEYWORDS = {"score": "risk", "function": "rule"}  # the argument that gives back a user's own value of a field


@functools.cache
def _classes() -> dict[str, Any]:
    parts = AdaptiveRadius, Undercoverage, Rule, OwnRule, Box, Simplex, Polytope, Algorithm1
    return {kind.__name__: kind for kind in (*built_in_methods().values(), *NAMED_FAMILIES.values(), *parts)}


def encoded(value: Any, name: str) -> Any:
    if isinstance(value, TrackedRadius | np.generic):
        return float(value) if isinstance(value, float) else value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, datetime.date):
        return {"time": value.isoformat(), "has_hours": isinstance(value, datetime.datetime)}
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
    fields = type(value).model_fields if isinstance(value, Section) else [key.name for key in dataclasses.fields(value)]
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
    if "time" in saved:
        return pd.Timestamp(saved["time"]) if saved["has_hours"] else datetime.date.fromisoformat(saved["time"])
    if "score" in saved:
        return SCORES[saved["score"]]
    if saved.get("class") == "OwnRule" and isinstance(path := saved["fields"]["function"], str):
        saved = saved | {"fields": saved["fields"] | {"function": {"own": path, "keyword": "rule"}}}  # import nothing
    if "own" in saved:
        if given.get(saved["keyword"]) is None:
            raise InputError(f"A saved policy holds no code. Pass its {saved['own']} again, as {saved['keyword']}=.")
        return given[saved["keyword"]]
    made = _classes()[saved["class"]](**{key: decoded(part, given) for key, part in saved["fields"].items()})
    if "names" in saved:
        object.__setattr__(made, "names", saved["names"])
    return made


def with_family_of_format_1(method: Method, model: Any, contexts: Any) -> Method:
    """There, GDRO with no family meant a module's last layer, if that could move every output that varies."""
    if not (type(method) is GDRO and method.family is None and method.schedule is None):
        return method
    if not (isinstance(model, TorchGenerator) and model.movable_weights()):
        return method
    if contexts is not None:
        draws = draw(model, contexts, [0], 0, _DRAWS)
        assert draws.latents is not None and draws.encodings is not None and draws.is_point is not None
        layers = last_weights(model, draws.latents[0], draws.encodings[0])
        if not layers or draws.is_point.all() or immobile_outputs(model, layers, draws.latents[0], draws.encodings[0]):
            return method
    return dataclasses.replace(method, family=LastLayer())


def method_state(method: Method) -> dict[str, Any]:
    """The radius stands apart, since a method of the user's own is given again without it."""
    return {"method": encoded(method, "method"), "radius": encoded(getattr(method, "radius", None), "radius")}


def saved_method(state: dict[str, Any], given: dict[str, Any]) -> Method:
    method = decoded(state["method"], given)
    return method if state["radius"] is None else dataclasses.replace(method, radius=decoded(state["radius"], given))
