"""A family bound to a batch of contexts, with each context's parameters in one flat row."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.families import Family
from gdro_dist.errors import InputError
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import Support, support_of
from gdro_dist.tensors import flat, take_rows


def unpacked(theta: Tensor, shapes: dict[str, torch.Size]) -> dict[str, Tensor]:
    """Rows [B, P] as named views [B, ...]."""
    parts = theta.split([shape.numel() for shape in shapes.values()], 1)
    return {name: part.view(len(theta), *shape) for (name, shape), part in zip(shapes.items(), parts)}


@dataclass(frozen=True)
class BoundFamily:
    family: Family
    draws: Draws
    shapes: dict[str, torch.Size]
    anchor: Tensor  # [B, P], the parameters closest to the nominal model
    support: Support

    @classmethod
    def build(cls, family: Family, draws: Draws, problem: DecisionProblem) -> "BoundFamily":
        draws = replace(family.prepare(draws), fresh=draws.fresh and family.prepare(draws.fresh))
        parameters = family.initial(draws)
        shape = family.generate(parameters, draws).shape
        if shape != draws.scenarios.shape:
            raise InputError(
                f"The {type(family).__name__} family must generate scenarios of the nominal's shape "
                f"{list(draws.scenarios.shape)}, got {list(shape)}."
            )
        shapes = {name: value.shape[1:] for name, value in parameters.items()}
        anchor = torch.cat([flat(value) for value in parameters.values()], 1)
        return cls(family, draws, shapes, anchor, support_of(problem, draws.scenarios))

    def take(self, index: Any) -> "BoundFamily":
        return take_rows(self, index)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return unpacked(theta, self.shapes)

    def generate(self, theta: Tensor, draws: Draws | None = None) -> Tensor:
        """Scenarios [B, M, D] for parameters [B, P], on the fitting draws unless others are given."""
        support = self.support if draws is None else self.support.holding(draws.scenarios)
        draws = draws or self.draws
        outputs = support.clamp(self.family.generate(self.parameters(theta), draws).to(draws.scenarios.dtype))
        return outputs if draws.scale is None else torch.where(draws.scale > 0, outputs, draws.scenarios)

    def can_move(self) -> Tensor:
        """[B]: some parameter has a gradient. A generator that ends in round() has none."""
        with torch.enable_grad():
            theta = self.anchor.clone().requires_grad_()
            outputs = self.generate(theta)
            if not outputs.requires_grad:
                return torch.zeros_like(theta[:, 0], dtype=torch.bool)
            mix = torch.linspace(1, 2, outputs[0].numel(), dtype=outputs.dtype, device=outputs.device)
            return (torch.autograd.grad((flat(outputs) @ mix).sum(), theta)[0] != 0).any(1)
