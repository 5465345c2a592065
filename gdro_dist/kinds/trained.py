"""Generators for any data with training pairs: the diffusion model, and a user's own, which a Ray task trains."""

import inspect
from typing import Any

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from gdro_dist.core import imports
from gdro_dist.core.errors import InputError
from gdro_dist.generators.adapters import as_model
from gdro_dist.generators.denoiser import DiffusionModel
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.training import Pairs, TrainableModel, Training
from gdro_dist.kinds.recipe import TrainedGenerator


class Diffusion(TrainedGenerator):
    kind: str = "diffusion"
    hidden: PositiveInt = 64
    patience: PositiveInt = 30
    learning_rate: PositiveFloat = 3e-3
    steps: PositiveInt = 32  # the number of denoising steps
    tuned_steps: PositiveInt = 4  # the last steps, which an adversary moves
    from_forecast: bool = False  # each context begins with a point forecast and a unit for its errors

    def untrained(self, train: Pairs) -> TrainableModel:
        sizes = train[0][0].numel(), train[1].shape[1], self.hidden
        return DiffusionModel(*sizes, self.steps, self.tuned_steps, self.from_forecast)


class _OwnModel(TrainableModel):
    def __init__(self, module: nn.Module, settings: "OwnTrainedGenerator") -> None:
        super().__init__()
        self.module, self.settings = module, settings

    def prepare(self, contexts: Tensor, outcomes: Tensor) -> None:
        getattr(self.module, "prepare", lambda *_: None)(contexts, outcomes)

    def loss(self, contexts: Tensor, outcomes: Tensor) -> Tensor:
        return self.module.loss(contexts, outcomes)  # type: ignore[operator]

    def fit(self, train: Pairs, validation: Pairs, settings: Training) -> None:
        if self.settings.train is None:
            return super().fit(train, validation, settings)
        imports.resolve(self.settings.train)(self.module, train, validation)

    def generator(self, contexts: Tensor, outcomes: Tensor) -> Any:
        latent_dim = self.settings.latent_dim
        return as_model(self.module) if latent_dim is None else TorchGenerator(self.module, latent_dim)


class OwnTrainedGenerator(TrainedGenerator):
    kind: str = "trained"
    factory: str  # the import path of a torch module with loss(contexts, outcomes)
    options: dict[str, Any] = {}  # its arguments
    train: str | None = None  # a function(module, train, validation) to train it instead
    latent_dim: PositiveInt | None = None  # if its forward takes a latent and a context

    def import_paths(self) -> list[str]:
        return [self.factory, *filter(None, [self.train])]

    def untrained(self, train: Pairs) -> TrainableModel:
        sizes = {"context_size": train[0][0].numel(), "outcome_size": train[1].shape[1]}
        accepted = inspect.signature(imports.resolve(self.factory)).parameters
        wanted = {name: size for name, size in sizes.items() if name in accepted}
        module = imports.call(self.factory, wanted | self.options)
        if not isinstance(module, nn.Module) or not (self.train or hasattr(module, "loss")):
            raise InputError(
                f"{self.factory} must give a torch module with a method loss(contexts, outcomes). "
                "To train it in another way, name a function(module, train, validation) as generator.train."
            )
        return _OwnModel(module, self)
