"""Training with early stopping, and safetensors checkpoints."""

import copy
import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from gdro_dist.core.errors import InputError
from gdro_dist.core.files import opened_tensor_file, tensor_file
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import global_seed

CHECKPOINT_FORMAT = 3  # the latest that can be read; a file says the earliest whose readers would read it rightly
MAX_CHECKPOINT_BYTES = 1 << 30
_DAMAGED = "is not a gdro-dist checkpoint, or is damaged. Name a new file to train a model into."
Pairs = tuple[Tensor, Tensor]  # contexts [N, ...] and outcomes [N, D]


@dataclass(frozen=True)
class Training:
    epochs: int
    patience: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    kept_epoch: str | None = None


class TrainableModel(nn.Module, ABC):
    @abstractmethod
    def prepare(self, contexts: Tensor, outcomes: Tensor) -> None:
        """Fit scalers, on training pairs alone."""

    @abstractmethod
    def loss(self, contexts: Tensor, outcomes: Tensor) -> Tensor: ...

    @abstractmethod
    def generator(self, contexts: Tensor, outcomes: Tensor) -> TorchGenerator:
        """The frozen sampler, given the training pairs."""

    def fit(self, train: Pairs, validation: Pairs, settings: Training) -> None:
        """Adam over shuffled batches, keeping the epoch with the least validation loss."""
        self.prepare(*train)
        optimizer = torch.optim.Adam(
            self.parameters(), settings.learning_rate, weight_decay=settings.weight_decay, fused=can_fuse(train[1])
        )

        def epoch() -> None:
            for rows in torch.randperm(len(train[0])).to(train[1].device).split(settings.batch_size):
                optimizer.zero_grad()
                self.loss(train[0][rows], train[1][rows]).backward()
                optimizer.step()

        loss = global_seed(0)(lambda: self.loss(*validation))  # the same noise each time, so that losses compare
        self.load_state_dict(best_epoch(self, epoch, loss, settings))


def can_fuse(like: Tensor) -> bool:
    return like.device.type in ("cpu", "cuda")


def best_epoch(model: nn.Module, epoch: Callable[[], None], loss: Callable[[], Tensor], settings: Training) -> Any:
    """Call `epoch` until the model's validation loss stops falling, and return its best weights."""
    best, lowest, best_at = {}, math.inf, 0
    for count in range(settings.epochs):
        epoch()
        with torch.no_grad():
            value = float(loss())
        if value < lowest or (settings.kept_epoch == "last" and math.isfinite(value)):
            best, lowest, best_at = copy.deepcopy(model.state_dict()), value, count
        if count - best_at >= settings.patience:
            break
    if not best:
        raise InputError("Training gave no finite loss. Lower generator.learning_rate, and check the data.")
    return best


def _checksum(tensors: dict[str, Tensor]) -> str:
    return hashlib.sha256(b"".join(tensors[name].cpu().numpy().tobytes() for name in sorted(tensors))).hexdigest()


def to_checkpoint(model: nn.Module, description: dict[str, Any]) -> bytes:
    header = {"format_version": 1, **description, "checksum": _checksum(model.state_dict())}
    return tensor_file(model.state_dict(), "gdro_dist", json.dumps(header, sort_keys=True))


def read_checkpoint(content: bytes, source: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the description that `to_checkpoint` wrote."""
    with opened_tensor_file(content, source, "gdro_dist", CHECKPOINT_FORMAT, _DAMAGED) as (description, tensors):
        if description.get("checksum") not in (None, _checksum(tensors)):
            raise InputError(f"{source} {_DAMAGED}")
        return tensors, description


def load_weights(model: nn.Module, tensors: dict[str, Tensor], source: str) -> None:
    try:
        model.load_state_dict(tensors)
    except RuntimeError as error:
        raise InputError(
            f"{source} does not fit this generator and data ({str(error).splitlines()[1].strip()[:200]}). "
            "Use the settings that it was trained with, or name a new file."
        ) from None
