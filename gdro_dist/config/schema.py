"""The config schema. docs/reference.md describes every key."""

from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ByteSize,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SerializeAsAny,
    model_validator,
)

from gdro_dist.calibration.criterion import Criterion, Range
from gdro_dist.calibration.rules import AnyRule
from gdro_dist.core import imports
from gdro_dist.core.errors import suggestion
from gdro_dist.core.schema import Section
from gdro_dist.kinds import registry
from gdro_dist.kinds.base import DataKind, GeneratorKind, Kind, ProblemKind, Share
from gdro_dist.kinds.method import MethodConfig

CONFIG_FORMAT = 1
DEFAULT_CEILING = 0.9


class Risk(Section):
    score: str = "nominal_cost"
    samples: PositiveInt = 256
    anchors: tuple[float, float] | None = None
    quantiles: tuple[Share, Share] = (0.1, 0.9)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for name, pair in (("anchors", self.anchors), ("quantiles", self.quantiles)):
            if pair and pair[0] >= pair[1]:
                raise ValueError(f"{name} must be [low, high] with low < high, got {list(pair)}.")
        return self


class Tune(Criterion):
    solves: Literal["path", "real"] = "path"
    method_settings: MethodConfig = MethodConfig()
    space: dict[str, Range | Annotated[list[Any], Field(min_length=1)]] | None = None
    stop_early: bool | None = None
    track: bool | None = None
    path_contexts: PositiveInt | None = None
    training_outcomes: bool | None = None
    ceiling: Annotated[float, Field(gt=0, lt=1)] | None = None  # the level of each decision's cost ceiling
    recommend: bool | None = None  # unless false, variants are tried on validation and one method is recommended

    @model_validator(mode="after")
    def _known_method_settings(self) -> Self:
        for key in self.method_settings.model_extra or ():
            raise ValueError(f"method_settings has no key '{key}'. {suggestion(key, MethodConfig.model_fields)}")
        return self


class Sweep(Section):
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    cells: list[dict[str, Any]] = []
    command: Literal["run", "tune"] | None = None


class Ray(Section):
    num_cpus: PositiveInt | None = None
    chunk_size: PositiveInt = 16
    generator_actors: PositiveInt | None = None
    sample_in_tasks: bool | None = None
    generator_gpus: Share | None = None
    solver_gpus: Share = 0.0
    max_cpus: PositiveInt | None = None
    timeout: PositiveFloat | None = None  # seconds for one context
    task_memory: ByteSize | None = None

    @model_validator(mode="after")
    def _memory_has_a_unit(self) -> Self:
        if self.task_memory is not None and self.task_memory < 2**20:
            raise ValueError(f"task_memory is in bytes, and got {self.task_memory:d}. Write it like 2GB or 512MiB.")
        return self


class Config(Section):
    format_version: int = CONFIG_FORMAT
    name: str = "experiment"
    seed: NonNegativeInt = 0
    data: Annotated[SerializeAsAny[DataKind], BeforeValidator(partial(registry.settings, "data"))]
    generator: Annotated[SerializeAsAny[GeneratorKind], BeforeValidator(partial(registry.settings, "generator"))]
    problem: Annotated[SerializeAsAny[ProblemKind], BeforeValidator(partial(registry.settings, "problem"))]
    methods: Annotated[dict[str, MethodConfig], Field(min_length=1)]
    risk: Risk = Risk()
    tune: Tune = Tune()
    sweep: Sweep = Sweep()
    ray: Ray = Ray()
    save_scenarios: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, section in self.sections().items():
            for other, needed in section.partners.items():
                if self.sections()[other].kind != needed:
                    raise ValueError(f"{name}.kind={section.kind} needs {other}.kind={needed}. Set that.")
        for label, method in self.methods.items():
            leader = self.methods.get(method.radius_of or label)
            if leader is None:
                advice = suggestion(method.radius_of or "", self.methods)
                raise ValueError(f"methods.{label}.radius_of names no method of this config. {advice}")
            if method.radius_of and (leader.radius is None or method.radius is not None):
                raise ValueError(f"methods.{label}: radius_of replaces radius, and must name a method that has one.")
        return self

    @property
    def may_track(self) -> bool:
        is_searched = any(key.endswith(".track") for key in self.tune.space or ())
        return is_searched or any(entry.track for entry in self.methods.values())

    def sections(self) -> dict[str, Kind]:
        return {"data": self.data, "generator": self.generator, "problem": self.problem}

    def import_paths(self) -> list[str]:
        """All of the user's code that it names."""
        parts: list[Any] = [*self.sections().values(), *self.methods.values()]
        searched = [own for values in (self.tune.space or {}).values() if isinstance(values, list) for own in values]
        named = [own for own in (self.risk.score, *self.tune.objectives, *searched) if isinstance(own, str)]
        return [path for part in parts for path in part.import_paths()] + list(filter(imports.is_path, named))

    def radius_of(self, label: str) -> float | AnyRule:
        return self.methods[self.methods[label].radius_of or label].radius or 0.0

    def plain(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)
