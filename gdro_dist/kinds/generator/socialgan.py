"""A released SocialGAN checkpoint."""

from pathlib import Path
from typing import Any

from gdro_dist.errors import InputError
from gdro_dist.generators import socialgan
from gdro_dist.kinds.base import GeneratorKind
from gdro_dist.problems.navigation import QUERY_SIZE


class SocialGANGenerator(GeneratorKind):
    kind: str = "socialgan"
    checkpoint: str | None = None
    partners = {"data": "navigation"}

    def build(self, seed: int) -> Any:
        if self.checkpoint is None:
            raise InputError(f"generator.checkpoint is not set. {socialgan.WHERE_TO_GET}")
        return socialgan.load_socialgan(Path(self.checkpoint).expanduser(), skip=QUERY_SIZE)
