"""A policy's file: one safetensors file, with a fingerprint of the model and the problem that it is for."""

import dataclasses
import json
from typing import Any

import numpy as np
import pandas as pd
import safetensors.torch
import torch
from torch import Tensor

from gdro_dist.api.request import Request
from gdro_dist.calibration.settings import decoded, encoded
from gdro_dist.core.errors import InputError
from gdro_dist.core.files import read_tensors
from gdro_dist.generators.contexts import Records, as_rows, numeric_contexts
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.generators.sampler import draw
from gdro_dist.methods.base import Method
from gdro_dist.problems.base import DecisionProblem

POLICY_FORMAT = 1
_HEADER = "gdro_dist_policy"
_DRAWS = 16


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
        scenarios = (
            blank._drawn(request.model) if request.rows.scenarios is None else request.rows.scenarios[:1, :_DRAWS]
        )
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
        draws, found = from_scenarios(self.scenarios, [0], 0, numeric), []
        bound = problem.bind(draws.contexts, draws.outcome_shape, Records.of(contexts, numeric))
        bound.check(draws.scenarios)
        start = bound.starts(draws.scenarios)[0]
        noise = torch.rand(start.shape, generator=torch.Generator().manual_seed(0)).to(start)
        for size in (0, 1, -1, 100):
            decision = bound.project(start + size * noise * (1 + draws.scenarios.abs().mean()))
            found += [decision, *bound.evaluate(decision, draws.scenarios).values()]
        return torch.cat([part.double().flatten() for part in found])

    def differs(self, problem: DecisionProblem, model: Any) -> str | None:
        """Which of the two is another one, if either is."""
        checks = {"problem": (lambda: self._answers(problem), self.answers)}
        checks |= {} if model is None else {"model": (lambda: self._drawn(model), self.scenarios)}
        for name, (measure, saved) in checks.items():
            try:
                found, unit = measure().to(saved), float(saved.nan_to_num(0, 0, 0).abs().median())
            except Exception:  # it cannot even take what the saved one took
                return name
            if found.shape != saved.shape or not torch.allclose(found, saved, 1e-3, 1e-4 * unit, equal_nan=True):
                return name
        return None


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
        tensors[name := str(len(tensors))] = torch.as_tensor(value).detach().cpu().contiguous().clone()
        return {"$tensor" if isinstance(value, Tensor) else "$array": name}

    header = json.dumps({"format_version": POLICY_FORMAT, **state}, default=stored)
    return safetensors.torch.save(tensors, {_HEADER: header})


def policy_state(content: bytes, source: str) -> dict[str, Any]:
    header, tensors = read_tensors(content, source, _HEADER, "Policy", POLICY_FORMAT)

    def restored(value: dict[str, Any]) -> Any:
        return (
            tensors[value["$tensor"]]
            if "$tensor" in value
            else tensors[value["$array"]].numpy()
            if "$array" in value
            else value
        )

    try:
        return json.loads(json.dumps(header), object_hook=restored)
    except KeyError:
        raise InputError(f"{source} is damaged. Check the path.") from None
