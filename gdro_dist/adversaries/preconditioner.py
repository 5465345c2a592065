"""How far a change of the parameters moves the scenarios: the metric in which the adversary takes its steps.

For a linear layer with inputs H, the gradient of a linear loss is the product of the loss's slopes with H. Multiplied
by (HᵀH + λI)⁻¹ it is the ridge regression of those slopes on H, which is the layer's best move. That inverse is found
once for each context. Each row of each parameter is then divided by how strongly the scenarios respond to it.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.base import probabilities
from gdro_dist.adversaries.families import Layer
from gdro_dist.adversaries.generative import BoundFamily, unpacked
from gdro_dist.core.tensors import PerContext, choose, flat, tiny

_RIDGE = 1e-3  # of the inputs' mean variance
_WIDEST = 1024  # inputs; past this, factorising a layer costs more than the steps that it saves
_PROBES = 4  # random sums of the scenarios, whose gradients measure each row's response
_FURTHEST = 30.0  # a parameter of order 1 that hardly moves the scenarios is still changed by no more than this


@dataclass(frozen=True)
class _Regression(PerContext):
    weight: str
    bias: str | None
    mean: Tensor  # [B, G, 1, F], of the inputs; 0 for a layer with no bias
    inverse: Tensor  # [B, G, F, F]
    rank: Tensor  # [B, G, 1, 1], the number of directions that the ridge leaves it

    @classmethod
    def of(cls, layer: Layer, weights: Tensor) -> "_Regression":
        """`weights` [B, M] are the draws' probabilities. They count where the layer sees each draw once."""
        rows = layer.inputs.shape[2]
        shares = weights[:, None, None] if rows == weights.shape[1] else weights.new_full((1, rows), 1 / rows)
        mean = shares @ layer.inputs * (layer.bias is not None)
        centred = (layer.inputs - mean).mul_(shares.mT.sqrt())
        gram = centred.mT @ centred
        rounding = _RIDGE * mean.square().mean(3, keepdim=True) + tiny(gram) ** 0.5
        ridge = _RIDGE * (gram.diagonal(dim1=2, dim2=3).mean(2)[..., None, None] + _RIDGE * rounding)
        eye = torch.eye(gram.shape[3], dtype=gram.dtype, device=gram.device)
        factor, failed = torch.linalg.cholesky_ex(gram + ridge * eye)
        root = torch.linalg.solve_triangular(choose(~failed.any(1), factor, eye), eye, upper=False)
        inverse = root.mT @ root
        rank = (inverse * gram).sum((2, 3), keepdim=True) + (layer.bias is not None)
        return cls(layer.weight, layer.bias, mean, inverse, rank.clamp(min=1))

    def rows(self, values: Tensor) -> Tensor:
        """A weight or a bias as [B, G, K, F or 1]."""
        return values.reshape(*self.mean.shape[:2], values.shape[1] // self.mean.shape[1], -1)

    def steps(self, slopes: dict[str, Tensor]) -> dict[str, Tensor]:
        of_weight = self.rows(slopes[self.weight])
        if self.bias is None:
            return {self.weight: of_weight @ self.inverse}
        of_bias = self.rows(slopes[self.bias])
        step = torch.addcmul(of_weight, of_bias, self.mean, value=-1) @ self.inverse
        return {self.weight: step, self.bias: of_bias - step @ self.mean.mT}


@dataclass(frozen=True)
class Preconditioner(PerContext):
    shapes: dict[str, torch.Size]
    regressions: list[_Regression]
    responses: Tensor  # [B, P], the mean squared move of the scenarios per unit of each parameter's step

    @classmethod
    def of(cls, family: BoundFamily, theta: Tensor, outputs: Tensor, limit: Tensor) -> "Preconditioner":
        """Around `outputs` [B, M, D], which autograd can follow back to θ, for a ball of size `limit` [B]."""
        layers = family.family.linear_parts(family.draws)
        weights = probabilities(family.draws.scenarios, family.draws.weights)
        regressions = [_Regression.of(layer, weights) for layer in layers if layer.inputs.shape[3] <= _WIDEST]
        plain = cls(family.shapes, regressions, torch.ones_like(theta))
        with torch.enable_grad():
            measured = family.draws.measured(outputs)
        signs = torch.randint(2, (_PROBES, *outputs.shape[1:]), generator=torch.Generator().manual_seed(0)) * 2 - 1
        squares = torch.zeros_like(theta)
        for probe in signs.to(outputs):
            slope = torch.autograd.grad(measured, theta, probe * weights.sqrt()[..., None], retain_graph=True)[0]
            squares += slope * plain.step(slope) / _PROBES
        responses = plain._pooled(family.parameters(squares))
        # A parameter with no effect as yet, as behind a layer that starts at 0, is priced as if it had its share.
        least = torch.where(responses > 0, limit[:, None] / _FURTHEST**2, limit[:, None]).to(theta)
        return replace(plain, responses=responses.clamp(min=0) + least)

    def _pooled(self, squares: dict[str, Tensor]) -> Tensor:
        """Each row's mean: over a regression's directions, or else over the last axis."""
        pooled = {name: part.mean(-1, keepdim=True) if part.ndim > 1 else part for name, part in squares.items()}
        for layer in self.regressions:
            names = [name for name in (layer.weight, layer.bias) if name is not None]
            total = torch.cat([layer.rows(squares[name]) for name in names], 3).sum(3, keepdim=True) / layer.rank
            pooled |= {name: total.reshape(*squares[name].shape[:2], *[1] * (squares[name].ndim - 2)) for name in names}
        return torch.cat([flat(pooled[name].expand_as(part)) for name, part in squares.items()], 1)

    def take(self, index: Any) -> "Preconditioner":
        return replace(super().take(index), regressions=[layer.take(index) for layer in self.regressions])

    def step(self, gradient: Tensor) -> Tensor:
        """The change of the parameters [B, P] whose move is nearest to the slopes that gave this gradient."""
        slopes = unpacked(gradient, self.shapes)
        for layer in self.regressions:
            slopes |= layer.steps(slopes)
        return torch.cat([flat(step) for step in slopes.values()], 1) / self.responses
