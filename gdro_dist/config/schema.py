"""The config schema. docs/reference.md describes every key."""

from functools import partial
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, ByteSize, Field, NonNegativeInt, PositiveFloat, PositiveInt, SerializeAsAny

from gdro_dist.calibration.criterion import Criterion, Range
from gdro_dist.calibration.rules import AnyRule
from gdro_dist.config.references import References
from gdro_dist.core import imports
from gdro_dist.core.errors import suggestion
from gdro_dist.core.schema import Section
from gdro_dist.kinds import registry
from gdro_dist.kinds.base import DataKind, GeneratorKind, Kind, ProblemKind, Share
from gdro_dist.kinds.method import MethodConfig

CONFIG_FORMAT = 1
DEFAULT_CEILING = 0.9


class Risk(Section):
    score: str = "nominal_cost"  # a built-in score, or an import path
    samples: PositiveInt = 256  # the draws that it is computed from
    anchors: tuple[float, float] | None = None  # the scores between which a rule rises
    quantiles: tuple[Share, Share] = (0.1, 0.9)  # the quantiles of the training scores that serve as anchors

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        for name, pair in (("anchors", self.anchors), ("quantiles", self.quantiles)):
            if pair and pair[0] >= pair[1]:
                raise ValueError(f"{name} must be [low, high] with low < high, got {list(pair)}.")
        return self


class Made(Section):
    """An object of Ray Tune's, or of your own. Its import path alone will do."""

    factory: str  # the import path of its class
    options: dict[str, Any] = {}  # its arguments

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_a_path(cls, value: Any) -> Any:
        return {"factory": value} if isinstance(value, str) else value

    def build(self) -> Any:
        return imports.call(self.factory, self.options)

    def check(self) -> None:
        imports.resolve(self.factory)


class Tune(Criterion):
    solves: Literal["path", "real"] = "path"  # read trials off the ladder, or solve them
    method_settings: MethodConfig = MethodConfig()  # keys for every robust method that takes them
    space: dict[str, Range | Annotated[list[Any], Field(min_length=1)]] | None = None  # the keys to search
    stop_early: bool | None = None  # unless false, poor trials are stopped
    searcher: Made | None = None  # a Ray Tune searcher, in place of OptunaSearch
    scheduler: Made | None = None  # a Ray Tune scheduler, in place of ASHA
    callbacks: list[Made] | None = None  # Ray Tune callbacks
    concurrency: PositiveInt | None = None  # trials at a time; 1 unless set, which repeats exactly
    seconds: PositiveFloat | None = None  # the most time for each search by real solves
    track: bool | None = None  # track every robust method, and add a tracked nominal one
    path_contexts: PositiveInt | None = None  # how many are solved at every radius
    training_outcomes: bool | None = None  # also score the training contexts
    ceiling: Annotated[float, Field(gt=0, lt=1)] | None = None  # the ceilings' level; 0.9 unless set
    recommend: bool | None = None  # unless false, try variants and recommend a method
    variants: list[Literal["families", "shapes", "tracking"]] | None = None  # which to try; all unless set

    def tries(self, variant: str) -> bool:
        return self.variants is None or variant in self.variants

    @pydantic.model_validator(mode="after")
    def _known_method_settings(self) -> Self:
        for key in self.method_settings.model_extra or ():
            raise ValueError(f"method_settings has no key '{key}'. {suggestion(key, MethodConfig.model_fields)}")
        return self


class Sweep(Section):
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}  # lists to cross, for up to 10,000 cells
    cells: list[dict[str, Any]] = []  # sets of changes, each crossed with the grid
    command: Literal["run", "tune"] | None = None  # what each cell does; run unless set


class Ray(Section):
    num_cpus: PositiveInt | None = None  # the CPUs of the private Ray; all unless set
    chunk_size: PositiveInt = 16  # contexts that are solved together; fewer where outcomes are wide
    generator_actors: PositiveInt | None = None  # unless set, one per GPU, or one and another per 16 CPUs
    sample_in_tasks: bool | None = None  # skip the actors; unless set, for modules up to 32 MB on CPUs
    generator_gpus: Share | None = None  # each actor's share of a GPU; 1 if there is one
    solver_gpus: Share = 0.0  # each task's share of a GPU
    max_cpus: PositiveInt | None = None  # the most CPUs to ask an autoscaler for
    timeout: PositiveFloat | None = None  # seconds after which a context fails
    task_memory: ByteSize | None = None  # memory to reserve for each task, such as 2GB

    @pydantic.model_validator(mode="after")
    def _memory_has_a_unit(self) -> Self:
        if self.task_memory is not None and self.task_memory < 2**20:
            raise ValueError(f"task_memory is in bytes, and got {self.task_memory:d}. Write it like 2GB or 512MiB.")
        return self


class Config(Section):
    format_version: int = CONFIG_FORMAT  # the version of the config format
    name: str = "experiment"  # the report's title, which also names the default directory
    seed: NonNegativeInt = 0  # the seed of the data, training, draws and trials
    data: Annotated[SerializeAsAny[DataKind], BeforeValidator(partial(registry.settings, "data"))]
    generator: Annotated[SerializeAsAny[GeneratorKind], BeforeValidator(partial(registry.settings, "generator"))]
    problem: Annotated[SerializeAsAny[ProblemKind], BeforeValidator(partial(registry.settings, "problem"))]
    methods: Annotated[dict[str, MethodConfig], Field(min_length=1)]  # a label for each row of results
    risk: Risk = Risk()  # the score that radius rules read
    tune: Tune = Tune()  # how radii are calibrated
    sweep: Sweep = Sweep()  # the cells of a sweep
    ray: Ray = Ray()  # how the cluster is used
    save_scenarios: bool = False  # keep every context's scenarios, and not just four
    _references: References = pydantic.PrivateAttr(References())

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, section in self.sections().items():
            for part in section.parts():
                for other, needed in part.partners.items():
                    if needed not in (partner.kind for partner in self.sections()[other].parts()):
                        raise ValueError(f"{name}.kind={part.kind} needs {other}.kind={needed}. Set that.")
        for label, method in self.methods.items():
            if method.member is not None:
                self._check_member(label, method.member)
            leader = self.methods.get(method.radius_of or label)
            if leader is None:
                advice = suggestion(method.radius_of or "", self.methods)
                raise ValueError(f"methods.{label}.radius_of names no method of this config. {advice}")
            if method.radius_of and (leader.radius is None or method.radius is not None):
                raise ValueError(f"methods.{label}: radius_of replaces radius, and must name a method that has one.")
        return self

    def _check_member(self, label: str, member: int) -> None:
        size, method = getattr(self.generator, "size", 0), self.methods[label]
        if not -size <= member < size:
            raise ValueError(f"methods.{label}.member needs generator.kind=mixture, with a member {member}.")
        if method.track or isinstance(method.radius, AnyRule):
            raise ValueError(
                f"methods.{label}: tracking and radius rules read the whole mixture, so one member cannot have them. "
                "Make that member the generator of a run of its own."
            )

    @property
    def may_track(self) -> bool:
        is_searched = any(key.endswith(".track") for key in self.tune.space or ())
        return is_searched or any(entry.track for entry in self.methods.values())

    def sections(self) -> dict[str, Kind]:
        return {"data": self.data, "generator": self.generator, "problem": self.problem}

    def import_paths(self) -> list[str]:
        """All of the user's code that it names."""
        parts: list[Any] = [*self.sections().values(), *self.methods.values()]
        searched = [item for values in (self.tune.space or {}).values() if isinstance(values, list) for item in values]
        named = [name for name in (self.risk.score, *self.tune.objectives, *searched) if isinstance(name, str)]
        named += [
            part.factory for part in (self.tune.searcher, self.tune.scheduler, *(self.tune.callbacks or ())) if part
        ]
        return [path for part in parts for path in part.import_paths()] + list(filter(imports.is_path, named))

    def radius_of(self, label: str) -> float | AnyRule:
        return self.methods[self.methods[label].radius_of or label].radius or 0.0

    def plain(self) -> dict[str, Any]:
        """Its values as they are stored: with `${env:NAME}` for what came from there, and for each secret."""
        return self._references.restored(self.model_dump(mode="json", exclude_none=True))
