"""A mixture of several fits of one generator: over checkpoints, seeds or past windows."""

import copy
import functools
from pathlib import Path
from typing import Annotated, Any, Self

import torch
from pydantic import BeforeValidator, Field, NonNegativeFloat, NonNegativeInt, SerializeAsAny, model_validator
from torch import Tensor, nn

from gdro_dist.core.errors import InputError
from gdro_dist.generators.mixture import Mixture
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import global_seed
from gdro_dist.generators.training import Pairs, TrainableModel, Training
from gdro_dist.kinds import registry
from gdro_dist.kinds.base import GeneratorKind, Kind
from gdro_dist.kinds.recipe import TrainedGenerator

MOST_MEMBERS = 64
AnyGenerator = Annotated[
    SerializeAsAny[GeneratorKind], BeforeValidator(functools.partial(registry.settings, "generator"))
]


def _window(length: int, number: int, count: int) -> slice:
    """One of `count` equal runs of rows, of which the last ends with the latest row."""
    if not (size := length // count):
        raise InputError(f"There are {length} rows for {count} windows. Lower generator.windows.")
    return slice(length - (count - number) * size, length - (count - number - 1) * size)


class _WindowEncoder(nn.Module):
    def __init__(self, number: int, count: int, encoder: nn.Module | None) -> None:
        super().__init__()
        self.number, self.count, self.encoder = number, count, encoder or nn.Identity()

    def forward(self, contexts: Tensor) -> Tensor:
        return self.encoder(contexts[:, _window(contexts.shape[1], self.number, self.count)])


def _sampled_on_window(sampler: Any, number: int, count: int, context: Any, n: int) -> Any:
    return sampler(context[_window(len(context), number, count)], n)


def _on_window(model: Any, number: int, count: int) -> Any:
    """The model, given one run of its context's rows."""
    if not isinstance(model, TorchGenerator):
        return functools.partial(_sampled_on_window, model, number, count)
    windowed = copy.copy(model)
    windowed.encoder = _WindowEncoder(number, count, model.encoder)
    return windowed


class MixtureOfFits(GeneratorKind):
    """A trained generator's windows are runs of the training rows. Any other's are runs of each context's rows."""

    kind: str = "mixture"
    of: AnyGenerator  # the settings of the generator that is fitted
    checkpoints: list[str] | None = None  # a file for each member
    seeds: list[NonNegativeInt] | None = None  # or a seed for each
    windows: Annotated[int, Field(ge=1)] | None = None  # or the number of past windows, the earliest first
    weights: list[NonNegativeFloat] | None = None  # their probabilities; equal unless set
    locations = ("checkpoints",)

    @property
    def size(self) -> int:
        return self.windows or len(self.checkpoints or self.seeds or ())

    @model_validator(mode="after")
    def _has_members(self) -> Self:
        if sum(map(bool, (self.checkpoints, self.seeds, self.windows))) != 1 or self.size > MOST_MEMBERS:
            raise ValueError(f"a mixture needs one of checkpoints, seeds and windows, for up to {MOST_MEMBERS} fits.")
        if isinstance(self.of, MixtureOfFits) or self.of.kind == "scenarios":
            raise ValueError(f"there is no mixture of `{self.of.kind}`. Name a model as `of`.")
        if self.checkpoints and "checkpoint" not in type(self.of).model_fields:
            raise ValueError(f"`{self.of.kind}` has no checkpoint. Mix it over seeds or windows.")
        if self.weights is not None and (len(self.weights) != self.size or abs(sum(self.weights) - 1) > 1e-4):
            raise ValueError(f"weights must be {self.size} probabilities that add up to 1.")
        return self

    def parts(self) -> list[Kind]:
        return [self, self.of]

    def import_paths(self) -> list[str]:
        return self.of.import_paths()

    def files(self) -> list[Path]:
        return [Path(name).expanduser() for name in self.checkpoints] if self.checkpoints else self.of.files()

    def trained(self) -> "Ensemble | None":
        if not isinstance(self.of, TrainedGenerator):
            return None
        kept = {name: getattr(self.of, name) for name in TrainedGenerator.model_fields}
        mixture = self.model_copy(update={"of": self.of.model_copy(update={"checkpoint": None})})
        return Ensemble(**kept, mixture=mixture, options=getattr(self.of, "options", {}))

    def build(self, seed: int) -> Any:
        if self.checkpoints:
            models = [self.of.model_copy(update={"checkpoint": name}).build(seed) for name in self.checkpoints]
        elif self.seeds:
            models = [self.of.build(own) for own in self.seeds]
        else:
            model = self.of.build(seed)
            models = [_on_window(model, number, self.size) for number in range(self.size)]
        return Mixture(models, self.weights)


class Fits(TrainableModel):
    """The members of a trained mixture. One task trains them in turn, and one checkpoint holds them all."""

    def __init__(self, mixture: MixtureOfFits, member: TrainedGenerator, train: Pairs) -> None:
        super().__init__()
        self.mixture, self.member = mixture, member
        self.fits: Any = nn.ModuleList(member.untrained(train) for _ in range(mixture.size))

    def prepare(self, contexts: Tensor, outcomes: Tensor) -> None:
        """Each member prepares itself as it is fitted."""

    def loss(self, contexts: Tensor, outcomes: Tensor) -> Tensor:
        return torch.stack([fit.loss(contexts, outcomes) for fit in self.fits]).sum()

    def fit(self, train: Pairs, validation: Pairs, settings: Training) -> None:
        """A member with a seed is the model that a run with that seed would train on the same rows."""
        for number, seed in enumerate(self.mixture.seeds or ()):
            with global_seed(seed):
                self.fits[number] = self.member.untrained(train).to(train[1].device)
                self.fits[number].fit(train, validation, settings)
        for number in range(self.mixture.windows or 0):
            rows = _window(len(train[1]), number, self.mixture.size)
            self.fits[number].fit((train[0][rows], train[1][rows]), validation, settings)

    def generator(self, contexts: Tensor, outcomes: Tensor) -> Any:
        return Mixture([fit.generator(contexts, outcomes) for fit in self.fits], self.mixture.weights)


class Ensemble(TrainedGenerator):
    """What a mixture of trained generators is trained as."""

    mixture: MixtureOfFits
    options: dict[str, Any]

    def import_paths(self) -> list[str]:
        return self.mixture.import_paths()

    def untrained(self, train: Pairs) -> Fits:
        assert isinstance(self.mixture.of, TrainedGenerator)
        return Fits(self.mixture, self.mixture.of, train)
