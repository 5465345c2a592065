"""Methods and adversary families by the names that they have in files."""

import dataclasses
from typing import Any

from gdro_dist.errors import InputError, suggestion
from gdro_dist.experiments import imports
from gdro_dist.experiments.config import Config
from gdro_dist.experiments.rules import Budget
from gdro_dist.methods.base import Method, RobustMethod
from gdro_dist.methods.families import Affine, Family, LatentShift, Residual, Weights
from gdro_dist.methods.gas_dro import GASDRO
from gdro_dist.methods.gdro import GDRO
from gdro_dist.methods.kl import KL
from gdro_dist.methods.literal import Algorithm1
from gdro_dist.methods.margin import Margin
from gdro_dist.methods.nominal import Nominal
from gdro_dist.methods.sinkhorn_dro import SinkhornDRO
from gdro_dist.methods.w2 import W2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Oracle(Nominal):
    """The nominal method on samples of the true law, which only a simulator has."""

    samples: int = 8192


METHODS: dict[str, type[Method]] = {
    "oracle": Oracle,
    "nominal": Nominal,
    "kl": KL,
    "w2": W2,
    "gdro": GDRO,
    "gas_dro": GASDRO,
    "sinkhorn_dro": SinkhornDRO,
    "margin": Margin,
}
FAMILIES: dict[str, type[Family]] = {
    "weights": Weights,
    "latent": LatentShift,
    "affine": Affine,
    "residual": Residual,
}


def _construct(kind: Any, settings: dict[str, Any]) -> Any:
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for key in settings.keys() - fields.keys():
        advice = suggestion(key, fields) if fields else "It has none."
        raise InputError(f"{kind.__name__} has no setting '{key}'. {advice}")
    for name in fields.keys() - settings.keys():
        if fields[name].default is dataclasses.MISSING:
            raise InputError(f"{kind.__name__} needs '{name}'. Set it.")
    return kind(**settings)


def build_family(settings: str | dict[str, Any]) -> Family:
    options = {"kind": settings} if isinstance(settings, str) else dict(settings)
    kind = str(options.pop("kind", ""))
    if ":" in kind or "." in kind:
        return imports.call(kind, options)
    if kind not in FAMILIES:
        raise InputError(f"There is no family '{kind}'. {suggestion(kind, FAMILIES)}")
    return _construct(FAMILIES[kind], options)


def build_method(config: Config, label: str, high_risk: bool = False) -> Method:
    """The method of one config entry. Radii and budgets vary by context, and come with each batch."""
    entry = config.methods[label]
    name = entry.method or label
    try:
        if name not in METHODS:
            raise InputError(f"There is no method '{name}'. {suggestion(name, METHODS)} A label needs a `method` key.")
        if name == "oracle" and config.data.kind != "synthetic":
            raise InputError("The oracle needs the true law, which only synthetic data has. Remove it.")
        settings = entry.model_dump(
            exclude_none=True, exclude={"method", "radius_of", "max_radius", "high_risk_schedule"}
        )
        if "radius" in settings or (entry.radius_of and issubclass(METHODS[name], RobustMethod)):
            settings["radius"] = 0.0
        if isinstance(entry.budget, Budget):
            settings["budget"] = entry.budget.high
        if entry.family is not None:
            settings["family"] = build_family(entry.family)
        if entry.high_risk_schedule and not entry.schedule:
            raise InputError("high_risk_schedule changes a `schedule`. Give that too.")
        if entry.schedule is not None:
            changes = entry.high_risk_schedule if high_risk else None
            settings["schedule"] = _construct(Algorithm1, entry.schedule | (changes or {}))
        return _construct(METHODS[name], settings)
    except InputError as error:
        raise InputError(f"methods.{label}: {error}") from None
