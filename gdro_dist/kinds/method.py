"""A config's entry for one method, and the method that it builds."""

import dataclasses
import inspect
from typing import Any, Literal

from pydantic import ConfigDict, NonNegativeFloat, PositiveFloat, PositiveInt

from gdro_dist.adversaries.families import NAMED_FAMILIES, Family
from gdro_dist.calibration.rules import Budget, OwnRule, Rule
from gdro_dist.core import imports
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.core.schema import Section
from gdro_dist.kinds import registry
from gdro_dist.methods.base import Method, RobustMethod
from gdro_dist.problems.feasible import Box, Polytope
from gdro_dist.solver.algorithm1 import Algorithm1

_NOT_THE_METHODS_OWN = {"method", "radius_of", "max_radius", "high_risk_schedule", "options", "track", "tuned"}


def _construct(kind: Any, settings: dict[str, Any]) -> Any:
    accepted = inspect.signature(kind).parameters
    for key in settings.keys() - accepted.keys():
        advice = suggestion(key, accepted) if accepted else "It has none."
        raise InputError(f"{kind.__name__} has no setting '{key}'. {advice}")
    for name in accepted.keys() - settings.keys():
        if accepted[name].default is inspect.Parameter.empty:
            raise InputError(f"{kind.__name__} needs '{name}'. Set it.")
    return kind(**settings)


def _family(settings: str | dict[str, Any]) -> Family:
    options = {"kind": settings} if isinstance(settings, str) else dict(settings)
    kind = str(options.pop("kind", ""))
    if imports.is_path(kind):
        return imports.call(kind, options)
    if kind not in NAMED_FAMILIES:
        raise InputError(f"There is no family '{kind}'. {suggestion(kind, NAMED_FAMILIES)}")
    return _construct(NAMED_FAMILIES[kind], options)


class MethodConfig(Section):
    """Keys left out take the method's own defaults. Keys beyond these go to the method as they are."""

    model_config = ConfigDict(extra="allow")

    method: str | None = None
    radius: NonNegativeFloat | Rule | OwnRule | None = None
    radius_of: str | None = None
    max_radius: PositiveFloat | None = None
    budget: PositiveInt | Budget | None = None
    samples: PositiveInt | None = None
    sampling: Literal["random", "sobol"] | None = None
    family: str | dict[str, Any] | None = None
    epsilon: PositiveFloat | None = None
    tolerance: PositiveFloat | None = None
    enforce_fresh: bool | None = None
    draws: PositiveInt | None = None
    pairs: PositiveInt | None = None
    schedule: dict[str, Any] | None = None
    high_risk_schedule: dict[str, Any] | None = None
    scale: Literal["spread", "covariance"] | PositiveFloat | list[NonNegativeFloat] | None = None
    support: dict[str, Any] | None = None
    tuned: bool | None = None
    track: bool | None = None
    options: dict[str, Any] | None = None

    def method_type(self, label: str) -> type[Method]:
        if self.method is None and label not in registry.names("method"):
            advice = suggestion(label, registry.names("method"))
            raise InputError(f"There is no method '{label}'. {advice} A label needs a `method` key.")
        return registry.find("method", self.method or label)

    def takes(self, label: str) -> set[str]:
        return {field.name for field in dataclasses.fields(self.method_type(label))}

    def import_paths(self) -> list[str]:
        family = self.family.get("kind") if isinstance(self.family, dict) else self.family
        return [
            name
            for name in (self.method, family, getattr(self.radius, "function", None))
            if isinstance(name, str) and imports.is_path(name)
        ]

    def build(self, label: str, high_risk: bool = False) -> Method:
        """Radii and budgets vary by context, so they come with each batch and not from here."""
        kind = self.method_type(label)
        settings = self.model_dump(exclude_none=True, exclude=_NOT_THE_METHODS_OWN) | (self.options or {})
        if "radius" in settings or (self.radius_of and issubclass(kind, RobustMethod)):
            settings["radius"] = 0.0
        elif issubclass(kind, RobustMethod):
            raise InputError(f"{kind.__name__} needs 'radius'. Set it.")
        if "samples" in settings:  # rows that name the same number share their draws, whatever each method's default
            settings.setdefault("sampling", "random")
        if isinstance(self.budget, Budget):
            settings["budget"] = self.budget.high
        if self.family is not None and not isinstance(getattr(kind, "family", None), str):
            settings["family"] = _family(self.family)
        if self.support is not None:
            settings["support"] = _construct(Polytope if "A" in self.support else Box, self.support)
        if self.high_risk_schedule and not self.schedule:
            raise InputError("high_risk_schedule changes a `schedule`. Give that too.")
        if self.schedule is not None:
            changes = self.high_risk_schedule if high_risk else None
            settings["schedule"] = _construct(Algorithm1, self.schedule | (changes or {}))
        return _construct(kind, settings)
