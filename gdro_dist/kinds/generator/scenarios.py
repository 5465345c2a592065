"""No model: each context is its own scenarios."""

from typing import Any

from gdro_dist.kinds.base import GeneratorKind


class ReadyScenarios(GeneratorKind):
    kind: str = "scenarios"

    def build(self, seed: int) -> Any:
        return None
