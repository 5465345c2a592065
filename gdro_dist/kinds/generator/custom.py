"""A nominal model from a user's factory."""

from pathlib import Path
from typing import Any

from gdro_dist.errors import InputError
from gdro_dist.generators.adapters import as_sampler
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import global_seed
from gdro_dist.kinds import imports
from gdro_dist.kinds.base import Factory, GeneratorKind


class CustomGenerator(Factory, GeneratorKind):
    checkpoint: str | None = None

    def build(self, seed: int) -> Any:
        if self.checkpoint is not None and not Path(self.checkpoint).expanduser().exists():
            raise InputError(f"generator.checkpoint: {self.checkpoint} does not exist. Check the path.")
        extra = {} if self.checkpoint is None else {"checkpoint": self.checkpoint}
        with global_seed(seed):
            model = imports.call(self.factory, self.options | extra)
        found = model if isinstance(model, TorchGenerator) else as_sampler(model)
        if found is None:
            raise InputError(
                f"{self.factory} must return a gd.TorchGenerator, a sampler(context, n) or a distribution, "
                f"got {type(model).__name__}."
            )
        return found.to("cpu") if isinstance(found, TorchGenerator) else found  # a worker may have no GPU
