"""The generator section of a config: loading a nominal model, or training one."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gdro_dist.errors import InputError
from gdro_dist.experiments import config as schema
from gdro_dist.experiments import imports
from gdro_dist.experiments.splits import Dataset, digest
from gdro_dist.generators import socialgan
from gdro_dist.generators.demand import DemandModel
from gdro_dist.generators.sampler import TorchGenerator
from gdro_dist.generators.seeds import global_seed
from gdro_dist.generators.training import Pairs, TrainableModel, Training, load_weights, read_checkpoint, to_checkpoint
from gdro_dist.generators.vae import CVAELSTM, ConditionalVAE
from gdro_dist.problems.navigation import QUERY_SIZE


def fixed_model(config: schema.Config) -> Any:
    """A nominal model that needs no training; None where the contexts are the scenarios."""
    settings = config.generator
    if isinstance(settings, schema.SocialGANGenerator):
        if settings.checkpoint is None:
            raise InputError(f"generator.checkpoint is not set. {socialgan.WHERE_TO_GET}")
        return socialgan.load_socialgan(Path(settings.checkpoint).expanduser(), skip=QUERY_SIZE)
    if not isinstance(settings, schema.CustomGenerator):
        return None
    if settings.checkpoint is not None and not Path(settings.checkpoint).expanduser().exists():
        raise InputError(f"generator.checkpoint: {settings.checkpoint} does not exist. Check the path.")
    extra = {} if settings.checkpoint is None else {"checkpoint": settings.checkpoint}
    with global_seed(config.seed):
        model = imports.call(settings.factory, settings.options | extra)
    if hasattr(model, "state_dict") or not (isinstance(model, TorchGenerator) or callable(model)):
        raise InputError(
            f"{settings.factory} must return a gd.TorchGenerator or a sampler(context, n), got {type(model).__name__}."
        )
    return model


@dataclass(frozen=True)
class Recipe:
    """All that training reads. It holds no test context."""

    settings: Any  # a TrainedGenerator
    seed: int
    train: Pairs
    validation: Pairs
    columns: list[str] | None

    @classmethod
    def of(cls, settings: schema.TrainedGenerator, seed: int, dataset: Dataset) -> "Recipe":
        if not len(dataset.train) or not len(dataset.validation):
            raise InputError("This generator is trained, so the data needs 'train' and 'validation' splits.")
        train, validation = ((s.contexts.float(), s.outcomes.float()) for s in (dataset.train, dataset.validation))
        return cls(settings, seed, train, validation, dataset.columns)

    def key(self) -> str:
        settings = self.settings.model_dump(exclude={"checkpoint"})
        parts = [settings, self.seed, self.columns, digest(*self.train, *self.validation)]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()

    def untrained(self) -> TrainableModel:
        settings, contexts, size = self.settings, self.train[0], self.train[1].shape[1]
        if isinstance(settings, schema.VAEGenerator):
            return ConditionalVAE(contexts[0].numel(), size, settings.latent_dim, settings.hidden, settings.kl_weight)
        if isinstance(settings, schema.LSTMGenerator):
            sizes = size, settings.state, settings.latent_dim, settings.hidden
            return CVAELSTM(*sizes, settings.kl_weight, settings.prior_mean_weight)
        return DemandModel(size, contexts.shape[1], settings.hidden)

    def fit(self, **description: Any) -> bytes:
        """Train, and return the checkpoint."""
        training = Training(**self.settings.model_dump(include=set(Training.__annotations__)))
        with global_seed(self.seed):
            model = self.untrained()
            model.fit(self.train, self.validation, training)
        settings = self.settings.model_dump(exclude={"checkpoint"})
        return to_checkpoint(model, {"settings": settings, "columns": self.columns, "key": self.key(), **description})

    def restore(self, checkpoint: bytes, source: str) -> TorchGenerator:
        tensors, description = read_checkpoint(checkpoint, source)
        if description["columns"] != self.columns:
            raise InputError(f"{source} was trained on other products. Name a new file to train a model into.")
        model = self.untrained()
        load_weights(model, tensors, source)
        return model.generator(*self.train)
