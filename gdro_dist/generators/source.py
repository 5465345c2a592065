"""Where a solve can get more draws of its contexts, once it knows how many it needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.core.datasets import rows_at
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw, sampled
from gdro_dist.generators.seeds import Stream, stream

_BLOCK = 8192  # draws that are held at a time


@dataclass(frozen=True)
class Source:
    model: Any  # None on the way from an actor to a task
    contexts: Any
    ids: Sequence[int]
    seed: int
    samples: int  # the most that a plain sampler is asked for at a time
    columns: list[Any] | None

    def take(self, index: Any) -> "Source":
        rows = torch.arange(len(self.ids))[index.cpu() if isinstance(index, Tensor) else index].tolist()
        return replace(self, contexts=rows_at(self.contexts, rows), ids=[self.ids[row] for row in rows])

    def _seeds(self, purpose: int) -> Iterator[int]:
        random = stream(self.seed, self.ids[0], Stream.LEVELS).spawn(purpose + 1)[purpose]
        while True:
            yield int(random.integers(2**62))

    def with_latents(self, count: int, purpose: int) -> Draws:
        """One set of the first context, which a family inside the model can be fitted to."""
        return draw(self.model, self.contexts, self.ids, next(self._seeds(purpose)), count, columns=self.columns)

    def blocks(self, count: int, purpose: int) -> Iterator[Tensor]:
        """`count` independent draws of the first context in all, in blocks [1, M, D]. Each purpose has its own."""
        for first, seed in zip(range(0, count, _BLOCK), self._seeds(purpose)):
            size = min(_BLOCK, count - first)
            if isinstance(self.model, TorchGenerator):
                yield draw(self.model, self.contexts, self.ids, seed, size).scenarios
            else:
                context = None if self.contexts is None else self.contexts[0]
                yield sampled(self.model, context, self.samples, size, seed, self.columns).reshape(1, size, -1)
