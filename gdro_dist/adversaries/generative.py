"""A family bound to a batch of contexts, with each context's parameters in one flat row."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gdro_dist.adversaries.families import Family
from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import PerContext, flat
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import Support, support_of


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
        anchor = torch.cat([flat(value) for value in parameters.values()], 1)
        return cls(family, draws, shapes, anchor, support)

    def on(self, draws: Draws, problem: DecisionProblem) -> "BoundFamily":
        """The same generators, on other draws."""
        prepared = self.family.prepare(draws)
        return BoundFamily(self.family, prepared, self.shapes, self.anchor, support_of(problem, draws.scenarios))

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return unpacked(theta, self.shapes)

    def generate(self, theta: Tensor) -> Tensor:
        """Scenarios [B, M, D] for parameters [B, P]."""
        draws = self.draws
        outputs = self.family.generate(self.parameters(theta), draws)
        if outputs.shape != draws.scenarios.shape:
            raise InputError(
                f"The {type(self.family).__name__} family must generate scenarios of the nominal's shape "
                f"{list(draws.scenarios.shape)}, got {list(outputs.shape)}."
            )
        outputs = self.support.hold(outputs.to(draws.scenarios.dtype), draws.scenarios)
        return outputs if draws.scale is None else torch.where(draws.scale > 0, outputs, draws.scenarios)
