"""The config schema. docs/reference.md describes every key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from gdro_dist.data.options import ReadOptions
from gdro_dist.errors import suggestion
from gdro_dist.experiments.rules import Budget, Rule
from gdro_dist.schema import Section

CONFIG_FORMAT = 1
PerProduct = PositiveFloat | list[PositiveFloat]
Share = Annotated[float, Field(ge=0, le=1)]


class SyntheticData(Section):
    kind: Literal["synthetic"]
    train_contexts: Annotated[int, Field(ge=20)] = 2000
    validation_contexts: PositiveInt = 500
    test_contexts: PositiveInt = 200
    truth_draws: PositiveInt = 2048


class M5Data(Section):
    kind: Literal["m5"]
    path: str | None = None
    window: PositiveInt = 10
    products: PositiveInt = 20
    skip_products: NonNegativeInt = 0
    min_nonzero: Share = 0.95
    train_contexts: Annotated[int, Field(ge=20)] = 1500
    validation_contexts: PositiveInt = 100
    test_contexts: PositiveInt = 300
    read: ReadOptions = ReadOptions()


class DemandData(Section):
    kind: Literal["demand"]
    path: str | None = None
    window: PositiveInt = 28
    products: PositiveInt | None = None
    skip_products: NonNegativeInt = 0
    min_nonzero: Share = 0.0
    validation_contexts: PositiveInt | None = None
    test_contexts: PositiveInt | None = None
    read: ReadOptions = ReadOptions()


class NavigationData(Section):
    kind: Literal["navigation"]
    path: str | None = None
    split: str = "zara1"
    queries: PositiveInt = 4
    validation_contexts: PositiveInt = 200
    test_contexts: PositiveInt = 200


class ScenarioData(Section):
    kind: Literal["scenarios"]
    path: str | None = None
    outcomes: str | None = None
    validation_contexts: NonNegativeInt = 0
    test_contexts: PositiveInt | None = None


class CustomData(Section):
    kind: Literal["custom"]
    factory: str
    path: str | None = None
    options: dict[str, Any] = {}
    test_contexts: PositiveInt | None = None


class TrainedGenerator(Section):
    checkpoint: str | None = None
    hidden: PositiveInt = 128
    epochs: PositiveInt = 300
    patience: PositiveInt = 300
    batch_size: PositiveInt = 128
    learning_rate: PositiveFloat = 1e-3
    weight_decay: NonNegativeFloat = 0.0


class VAEGenerator(TrainedGenerator):
    kind: Literal["cvae"]
    latent_dim: PositiveInt = 4
    kl_weight: NonNegativeFloat = 0.02


class LSTMGenerator(TrainedGenerator):
    kind: Literal["cvae_lstm"]
    state: PositiveInt = 96
    latent_dim: PositiveInt = 12
    kl_weight: NonNegativeFloat = 1e-3
    prior_mean_weight: NonNegativeFloat = 1.0


class DemandGenerator(TrainedGenerator):
    kind: Literal["demand"]
    hidden: PositiveInt = 64
    epochs: PositiveInt = 80
    patience: PositiveInt = 12
    batch_size: PositiveInt = 256
    learning_rate: PositiveFloat = 1e-2
    weight_decay: NonNegativeFloat = 0.1


class SocialGANGenerator(Section):
    kind: Literal["socialgan"]
    checkpoint: str | None = None


class ReadyScenarios(Section):
    kind: Literal["scenarios"]


class Custom(Section):
    kind: Literal["custom"]
    factory: str
    options: dict[str, Any] = {}


class CustomGenerator(Custom):
    checkpoint: str | None = None


class NewsvendorProblem(Section):
    kind: Literal["newsvendor"]
    underage: PerProduct | None = None
    overage: PerProduct | None = None
    capacity: PositiveFloat | None = None
    sizes: PerProduct = 1.0


class NavigationProblem(Section):
    kind: Literal["navigation"]
    detours: bool = False
    arrive_by: Annotated[int, Field(ge=7, le=12)] | None = None  # at the speed limit the way takes 6 steps
    steps: PositiveInt = 600
    progress: NonNegativeFloat = 1.2
    terminal: NonNegativeFloat = 35.0
    tracking: NonNegativeFloat = 0.05
    effort: NonNegativeFloat = 0.15
    smoothness: NonNegativeFloat = 0.75
    barrier: NonNegativeFloat = 80.0
    safety_radius: Annotated[float, Field(gt=0, le=4)] = 0.55


class MethodConfig(Section):
    """Keys left out take the method's own defaults."""

    method: str | None = None
    radius: NonNegativeFloat | Rule | None = None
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


class Tune(Section):
    trials: Annotated[int, Field(ge=2)] = 50
    objective: Literal["mean", "cvar"] = "mean"
    cvar_level: Annotated[float, Field(gt=0, lt=1)] = 0.9
    adaptive: bool = True
    solves: Literal["path", "real"] = "path"
    budgets: tuple[PositiveInt, PositiveInt] | None = None
    path_points: Annotated[int, Field(ge=2)] = 7
    caution: NonNegativeFloat = 1.0
    method_settings: MethodConfig = MethodConfig()


class Sweep(Section):
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    cells: list[dict[str, Any]] = []


class Ray(Section):
    num_cpus: PositiveInt | None = None
    chunk_size: PositiveInt = 16
    generator_actors: PositiveInt | None = None
    generator_gpus: Share | None = None
    solver_gpus: Share = 0.0


class Config(Section):
    format_version: int = CONFIG_FORMAT
    name: str = "experiment"
    seed: NonNegativeInt = 0
    data: Annotated[
        SyntheticData | M5Data | DemandData | NavigationData | ScenarioData | CustomData, Field(discriminator="kind")
    ]
    generator: Annotated[
        VAEGenerator | LSTMGenerator | DemandGenerator | SocialGANGenerator | ReadyScenarios | CustomGenerator,
        Field(discriminator="kind"),
    ]
    problem: Annotated[NewsvendorProblem | NavigationProblem | Custom, Field(discriminator="kind")]
    methods: Annotated[dict[str, MethodConfig], Field(min_length=1)]
    risk: Risk = Risk()
    tune: Tune = Tune()
    sweep: Sweep = Sweep()
    ray: Ray = Ray()
    save_scenarios: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        parts = (self.data.kind == "navigation", self.generator.kind == "socialgan", self.problem.kind == "navigation")
        if any(parts) and not all(parts):
            raise ValueError("navigation data, the socialgan generator and the navigation problem go together.")
        if self.generator.kind in ("cvae_lstm", "demand"):
            needed = "m5" if self.generator.kind == "cvae_lstm" else "demand"
            if self.data.kind != needed:
                raise ValueError(f"the {self.generator.kind} generator reads sales windows; set data.kind={needed}.")
        if self.data.kind == "scenarios" and self.generator.kind != "scenarios":
            raise ValueError("a table of scenarios needs no model; set generator.kind=scenarios.")
        for label, method in self.methods.items():
            leader = self.methods.get(method.radius_of or label)
            if leader is None:
                advice = suggestion(method.radius_of or "", self.methods)
                raise ValueError(f"methods.{label}.radius_of names no method of this config. {advice}")
            if method.radius_of and (leader.radius is None or method.radius is not None):
                raise ValueError(f"methods.{label}: radius_of replaces radius, and must name a method that has one.")
        return self

    def radius_of(self, label: str) -> float | Rule:
        return self.methods[self.methods[label].radius_of or label].radius or 0.0

    def plain(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)
