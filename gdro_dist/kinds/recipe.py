"""Generators that are trained on the data: their settings, and all that a training reads."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from gdro_dist.core.code import code_digests
from gdro_dist.core.datasets import Dataset, digest, fingerprint, named_file_digest
from gdro_dist.core.errors import InputError
from gdro_dist.core.imports import module_and_name
from gdro_dist.core.masking import masked
from gdro_dist.core.nested import leaves
from gdro_dist.generators import seen_rows
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import global_seed
from gdro_dist.generators.training import Pairs, TrainableModel, Training, load_weights, read_checkpoint, to_checkpoint
from gdro_dist.kinds.base import GeneratorKind


class TrainedGenerator(GeneratorKind):
    checkpoint: str | None = None  # a file that is loaded if it exists, and written if not
    require_checkpoint: bool | None = None  # refuse a missing one; true in a Ray job
    assume_unseen: bool | None = None  # vouch that a checkpoint from 0.4.0 or before saw no scored row
    hidden: PositiveInt = 128  # the layers' width
    epochs: PositiveInt = 300  # the most epochs to train for
    patience: PositiveInt = 300  # epochs without a gain before it stops
    batch_size: PositiveInt = 128  # pairs in each step
    learning_rate: PositiveFloat = 1e-3  # the optimizer's step size
    weight_decay: NonNegativeFloat = 0.0  # the optimizer's weight decay
    kept_epoch: Literal["best", "last"] | None = None  # whose weights are kept; the best unless set

    def trained(self) -> "TrainedGenerator":
        return self

    @abstractmethod
    def untrained(self, train: Pairs) -> TrainableModel: ...


@dataclass(frozen=True)
class Recipe:
    """All that training reads. It holds no test context."""

    settings: TrainedGenerator
    seed: int
    train: Pairs
    validation: Pairs
    columns: list[str] | None

    @classmethod
    def of(cls, settings: TrainedGenerator, seed: int, dataset: Dataset) -> "Recipe":
        if not len(dataset.train) or not len(dataset.validation):
            raise InputError("This generator is trained, so the data needs 'train' and 'validation' splits.")
        train, validation = ((s.contexts.float(), s.outcomes.float()) for s in (dataset.train, dataset.validation))
        return cls(settings, seed, train, validation, dataset.columns)

    def _settings(self) -> dict[str, Any]:
        ignored = {"checkpoint", "require_checkpoint", "assume_unseen"}
        return masked(self.settings.model_dump(exclude=ignored, exclude_none=True))

    def _files(self) -> list[str]:
        """The digests of the files that the user's options name."""
        return [found for _, value in leaves(self._settings().get("options")) if (found := named_file_digest(value))]

    def key(self) -> str:
        data = digest(*self.train, *self.validation)
        return fingerprint([self._settings(), self.seed, self.columns, data, *self._files()])

    def code_key(self) -> str:
        """The key, and the code that does the training: other code may train the same settings into another model."""
        with global_seed(0):
            model = self.settings.untrained(self.train)
        models = sorted({type(part).__module__ for part in model.modules() if isinstance(part, TrainableModel)})
        modules = [type(self.settings).__module__, *models, __name__, Training.__module__]
        digests = code_digests(modules)
        users = code_digests(module_and_name(path)[0] for path in self.settings.import_paths())
        return fingerprint([self.key(), torch.__version__, [digests[name] for name in modules], *users.values()])

    def fit(self, device: str = "cpu", **description: Any) -> bytes:
        """Train, and return the checkpoint."""
        training = Training(**self.settings.model_dump(include=set(Training.__annotations__)))
        with global_seed(self.seed):
            model = self.settings.untrained(self.train).to(device)
            train, validation = ((pairs[0].to(device), pairs[1].to(device)) for pairs in (self.train, self.validation))
            model.fit(train, validation, training)
        settings = {name: value for name, value in self._settings().items() if name not in ("options", "mixture")}
        rows = {name: seen_rows.as_text(seen_rows.row_hashes(*getattr(self, name))) for name in ("train", "validation")}
        origin = {"settings": settings, "columns": self.columns, "key": self.key(), "rows": rows}
        return to_checkpoint(model, origin | description)

    def restore(self, checkpoint: bytes, source: str) -> TorchGenerator:
        tensors, description = read_checkpoint(checkpoint, source)
        if description["columns"] != self.columns:
            raise InputError(f"{source} was trained on other products. Name a new file to train a model into.")
        model = self.settings.untrained(self.train)
        load_weights(model, tensors, source)
        return model.generator(*self.train)
