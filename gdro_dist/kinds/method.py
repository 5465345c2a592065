"""A config's entry for one method, and the method that it builds."""

import dataclasses
import inspect
from typing import Any, Literal

from pydantic import ConfigDict, NonNegativeFloat, PositiveFloat, PositiveInt

from gdro_dist.adversaries.catalogue import NAMED_FAMILIES
from gdro_dist.adversaries.families import Family
from gdro_dist.calibration.rules import Budget, OwnRule, Rule
from gdro_dist.core import imports
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.core.schema import Section
from gdro_dist.kinds import registry
from gdro_dist.methods.base import Method, RobustMethod
from gdro_dist.problems.feasible import Box, Polytope, Simplex
from gdro_dist.solver.algorithm1 import Algorithm1

_NOT_THE_METHODS_OWN = {
    "method",
    "radius_of",
    "max_radius",
    "high_risk_schedule",
    "options",
    "track",
    "tuned",
    "member",
}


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

    method: str | None = None  # a name or an import path; the label unless set
    radius: NonNegativeFloat | Rule | OwnRule | None = None  # a number, or a rule
    radius_of: str | None = None  # the label whose radius it takes, also after tuning
    max_radius: PositiveFloat | None = None  # where tuning's ladder ends
    budget: PositiveInt | Budget | None = None  # the most ascent steps; a number, or low and high
    samples: PositiveInt | None = None  # scenarios for each context, up to 8,192
    sampling: Literal["random", "sobol"] | None = None  # how latents are drawn; random if samples is set
    family: str | dict[str, Any] | None = None  # a name or an import path, or a kind with its settings
    epsilon: PositiveFloat | None = None  # the Sinkhorn divergence's blur
    tolerance: PositiveFloat | None = None  # the share of the adversary's gain to stop at
    enforce_fresh: bool | None = None  # refuse a model that has no new draws
    draws: PositiveInt | None = None  # Sinkhorn DRO's points for each scenario
    pairs: PositiveInt | None = None  # the training pairs of gas_dro and diffusion_dro
    schedule: dict[str, Any] | None = None  # the fields of Algorithm1
    high_risk_schedule: dict[str, Any] | None = None  # changes to those, past halfway between the anchors
    scale: Literal["spread", "covariance"] | PositiveFloat | list[NonNegativeFloat] | None = None  # the ball's units
    support: dict[str, Any] | None = None  # the fields of a Box, Simplex or Polytope of possible outcomes
    tuned: bool | None = None  # false keeps the radius as it is given
    track: bool | None = None  # correct the model from its earlier errors
    member: int | None = None  # decide from this member of a mixture alone; -1 is the last
    options: dict[str, Any] | None = None  # more arguments for your own method

    def method_type(self, label: str) -> type[Method]:
        if self.method is None and label not in registry.names("method"):
            advice = suggestion(label, registry.names("method"))
            raise InputError(f"There is no method '{label}'. {advice} A label needs a `method` key.")
        return registry.find("method", self.method or label)

    def takes(self, label: str) -> set[str]:
        return {field.name for field in dataclasses.fields(self.method_type(label))}

    def unused_keys(self, label: str) -> set[str]:
        """Those that are set, and that its method does not take."""
        unused = self.model_dump(exclude_none=True).keys() - _NOT_THE_METHODS_OWN - self.takes(label)
        return unused if "radius" in self.takes(label) else unused | {"radius_of", "max_radius"}

    def import_paths(self) -> list[str]:
        family = self.family.get("kind") if isinstance(self.family, dict) else self.family
        names = self.method, family, getattr(self.radius, "function", None)
        return [name for name in names if isinstance(name, str) and imports.is_path(name)]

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
            kind_of_set = Polytope if "A" in self.support else Simplex if "total" in self.support else Box
            settings["support"] = _construct(kind_of_set, self.support)
        if self.high_risk_schedule and not self.schedule:
            raise InputError("high_risk_schedule changes a `schedule`. Give that too.")
        if self.schedule is not None:
            changes = self.high_risk_schedule if high_risk else None
            settings["schedule"] = _construct(Algorithm1, self.schedule | (changes or {}))
        return _construct(kind, settings)
