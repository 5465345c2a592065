"""A family bound to a batch of contexts, with each context's parameters in one flat row."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.families import Family
from gdro_dist.adversaries.heads import is_head
from gdro_dist.core.errors import InputError
from gdro_dist.core.support import Support
from gdro_dist.core.tensors import PerContext, flat
from gdro_dist.generators.draws import Draws


def packed(parameters: dict[str, Tensor]) -> Tensor:
    """Named parameters [B, ...] as rows [B, P]."""
    return torch.cat([flat(value) for value in parameters.values()], 1)


def unpacked(theta: Tensor, shapes: dict[str, torch.Size]) -> dict[str, Tensor]:
    """Rows [B, P] as named views [B, ...]."""
    parts = theta.split([shape.numel() for shape in shapes.values()], 1)
    return {name: part.view(len(theta), *shape) for (name, shape), part in zip(shapes.items(), parts)}


@dataclass(frozen=True)
class BoundFamily(PerContext):
    family: Family
    draws: Draws
    shapes: dict[str, torch.Size]
    anchor: Tensor  # [B, P], the parameters closest to the nominal model
    support: Support

    @classmethod
    def build(cls, family: Family, draws: Draws, support: Support) -> "BoundFamily":
        draws = family.prepare(draws)
        parameters = family.initial(draws)
        shapes = {name: value.shape[1:] for name, value in parameters.items()}
        return cls(family, draws, shapes, packed(parameters), support)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return unpacked(theta, self.shapes)

    def _unheld(self, theta: Tensor) -> Tensor:
        outputs, nominal = self.family.generate(self.parameters(theta), self.draws), self.draws.scenarios
        if outputs.shape != nominal.shape:
            raise InputError(
                f"The {type(self.family).__name__} family must generate scenarios of the nominal's shape "
                f"{list(nominal.shape)}, got {list(outputs.shape)}."
            )
        return outputs.to(nominal.dtype)

    def _held(self, outputs: Tensor) -> Tensor:
        draws = self.draws
        outputs = self.support.hold(outputs, draws.scenarios)
        return outputs if draws.scale is None else torch.where(draws.scale > 0, outputs, draws.scenarios)

    def generate(self, theta: Tensor) -> Tensor:
        """Scenarios [B, M, D] for parameters [B, P]."""
        return self._held(self._unheld(theta))

    def towards(self, theta: Tensor, share: Tensor) -> Tensor:
        """The parameters that lie a `share` [B] of the way from the anchor to θ."""
        return torch.lerp(self.anchor, theta, share[:, None])

    def ray(self, theta: Tensor) -> Callable[[Tensor], Tensor]:
        """From a share [B] of the way to θ, to its scenarios. A head is linear along it, and so runs only once."""
        if not is_head(self.family):
            return lambda share: self.generate(self.towards(theta, share))
        end = self._unheld(theta)
        return lambda share: self._held(torch.lerp(self.draws.scenarios, end, share[:, None, None]))
