"""A policy's file: its method, its state, and a fingerprint of the model and the problem that it is for.

It is one safetensors file. Only this package's own classes are made again from it, so nothing is executed.
"""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.adversaries.catalogue import NAMED_FAMILIES
from gdro_dist.adversaries.families import LastLayer
from gdro_dist.api.request import Request
from gdro_dist.calibration.risk import SCORES, AdaptiveRadius, TrackedRadius, Undercoverage
from gdro_dist.calibration.rules import OwnRule, Rule
from gdro_dist.core.errors import InputError
from gdro_dist.core.files import opened_tensor_file, tensor_file
from gdro_dist.core.schema import Section
from gdro_dist.generators.contexts import Records, as_rows, numeric_contexts
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.generators.layers import immobile_outputs, last_weights
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw
from gdro_dist.methods.base import Method
from gdro_dist.methods.catalogue import built_in_methods
from gdro_dist.methods.gdro import GDRO
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.feasible import Box, FeasibleSet, Polytope, Simplex
from gdro_dist.solver.algorithm1 import Algorithm1
from gdro_dist.tables.labels import by_name

POLICY_FORMAT = 2
_HEADER = "gdro_dist_policy"
_DAMAGED = "is damaged, or not a saved Policy. Check the path."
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


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """What the model and the problem do in one context. That also tells samplers and losses apart, which are code."""

    context: Any  # as JSON
    scenarios: Tensor  # [1, M, ...]
    answers: Tensor  # of the problem
    columns: list[str] | None

    @classmethod
    def of(cls, request: Request) -> "Fingerprint":
        row = None if request.rows.contexts is None else request.rows.contexts[0]
        context = {"row": encoded(getattr(row, "fields", None) or row, "context"), "is_frame": hasattr(row, "fields")}
        context |= {"dtype": str(row.dtype)} if isinstance(row, np.ndarray) and row.dtype.kind in "fiub" else {}
        columns = request.labels.columns and list(map(str, request.labels.columns))
        blank = cls(context, torch.zeros(0), torch.zeros(0), columns)
        given = request.rows.scenarios
        scenarios = blank._drawn(request.model) if given is None else given[:1, :_DRAWS]
        blank = dataclasses.replace(blank, scenarios=scenarios.cpu().clone())
        return dataclasses.replace(blank, answers=blank._answers(request.setup.problem))

    @property
    def fields(self) -> list[str] | None:
        """The names of a context's parts, if it has any."""
        row = self.context["row"]
        return list(row["named"]) if isinstance(row, dict) and "named" in row else None

    def _contexts(self) -> Any:
        row = decoded(self.context["row"], {})
        if self.context["is_frame"]:
            return as_rows(pd.DataFrame([row]))
        if "dtype" in self.context:
            return np.array([row], self.context["dtype"])
        return None if row is None else row[None] if isinstance(row, Tensor) else [row]

    def _drawn(self, model: Any) -> Tensor:
        draws = draw(model, self._contexts(), [0], 0, _DRAWS, columns=self.columns)
        return draws.scenarios.view(1, _DRAWS, *(draws.outcome_shape or (-1,)))

    @torch.no_grad()
    def _answers(self, problem: DecisionProblem) -> Tensor:
        """Its losses and constraints at a few decisions, and where it projects those."""
        numeric = numeric_contexts(contexts := self._contexts())
        draws, answers = from_scenarios(self.scenarios, [0], 0, numeric), []
        bound = problem.bind(draws.contexts, draws.outcome_shape, Records.of(contexts, numeric))
        bound.check(draws.scenarios)
        start = bound.starts(draws.scenarios)[0]
        noise = torch.rand(start.shape, generator=torch.Generator().manual_seed(0)).to(start)
        for size in (0, 1, -1, 100):
            decision = bound.project(start + size * noise * (1 + draws.scenarios.abs().mean()))
            answers += [decision, *bound.evaluate(decision, draws.scenarios).values()]
        return torch.cat([part.double().flatten() for part in answers])

    def differs(self, problem: DecisionProblem, model: Any) -> str | None:
        """Which of the two is another one, if either is."""
        checks = {"problem": (lambda: self._answers(problem), self.answers)}
        checks |= {} if model is None else {"model": (lambda: self._drawn(model), self.scenarios)}
        for name, (measure, saved) in checks.items():
            try:
                measured, unit = measure().to(saved), float(saved.nan_to_num(0, 0, 0).abs().median())
            except Exception:  # it cannot even take what the saved one took
                return name
            if measured.shape != saved.shape or not torch.allclose(measured, saved, 1e-3, 1e-4 * unit, equal_nan=True):
                return name
        return None


def with_family_of_format_1(method: Method, model: Any, known: Fingerprint | None) -> Method:
    """There, GDRO with no family meant a module's last layer, if that could move every output that varies."""
    if not (type(method) is GDRO and method.family is None and method.schedule is None):
        return method
    if not (isinstance(model, TorchGenerator) and model.movable_weights()):
        return method
    if known is not None:
        draws = draw(model, known._contexts(), [0], 0, _DRAWS)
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


def policy_bytes(state: dict[str, Any]) -> bytes:
    """Of nested dicts and lists, whose tensors and arrays are stored exactly and whose other values are JSON."""
    tensors: dict[str, Tensor] = {}

    def stored(value: Any) -> Any:
        if not isinstance(value, Tensor | np.ndarray):
            return value.item()
        tensors[name := str(len(tensors))] = torch.as_tensor(value)
        return {"$tensor" if isinstance(value, Tensor) else "$array": name}

    header = json.dumps({"format_version": POLICY_FORMAT, **state}, default=stored)
    return tensor_file(tensors, _HEADER, header)


@contextlib.contextmanager
def policy_state(content: bytes, source: str) -> Iterator[dict[str, Any]]:
    def restored(value: dict[str, Any]) -> Any:
        if "$array" in value:
            return tensors[value["$array"]].numpy()
        return tensors[value["$tensor"]] if "$tensor" in value else value

    with opened_tensor_file(content, source, _HEADER, POLICY_FORMAT, _DAMAGED) as (header, tensors):
        yield json.loads(json.dumps(header), object_hook=restored)
