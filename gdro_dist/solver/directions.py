"""Turning the adversary's gradients into steps: Adam for any family, and whitening for a network's weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from gdro_dist.adversaries.families import Weights
from gdro_dist.adversaries.generative import BoundFamily, unpacked
from gdro_dist.tensors import PerContext, choose, rows_of, tiny

_BETAS = (0.87, 0.85)
_MOMENTUM, _DAMPING, _PLAIN_SHARE = 0.5, 2e-3, 0.1
_WIDEST = 512  # past this many inputs, whitening a layer costs more than the steps that it saves


class Direction(PerContext, ABC):
    @abstractmethod
    def first(self, gradient: Tensor) -> Tensor:
        """The first step [B, P] at rate 1."""

    @abstractmethod
    def advance(self, theta: Tensor, gradient: Tensor, rate: Tensor, count: int) -> None:
        """Take step number `count`, from 1, in place: on a wide generator these passes are much of its time."""


@dataclass
class Adam(Direction):
    mean: Tensor
    power: Tensor

    @classmethod
    def at(cls, theta: Tensor) -> "Adam":
        return cls(torch.zeros_like(theta), torch.zeros_like(theta))

    def first(self, gradient: Tensor) -> Tensor:
        return gradient.sign()

    def advance(self, theta: Tensor, gradient: Tensor, rate: Tensor, count: int) -> None:
        self.mean.lerp_(gradient, 1 - _BETAS[0])
        self.power.mul_(_BETAS[1]).addcmul_(gradient, gradient, value=1 - _BETAS[1])
        rate = rate * (1 - _BETAS[1] ** count) ** 0.5 / (1 - _BETAS[0] ** count)
        inverse = torch.add(self.power, 1e-20, out=gradient).rsqrt_().mul_(rate[:, None].to(gradient))
        theta.addcmul_(self.mean, inverse)


@dataclass
class Whitened(Direction):
    """Each linear layer's gradient times the inverse of its inputs' second moments, as in one factor of K-FAC.

    A layer's inputs on the M draws are strongly correlated, which is what slows Adam down. They barely change inside
    a ball, so they are measured once. Each parameter tensor's step is then scaled to a set length.
    """

    shapes: dict[str, torch.Size]
    inverses: dict[str, Tensor]  # [B, inputs, inputs], by the name of the layer's weight
    mean: Tensor

    @classmethod
    def of(cls, adversary: BoundFamily) -> "Whitened | None":
        """None unless linear layers that see every draw hold most of the parameters."""
        inverses = {}
        for name, inputs in _layer_inputs(adversary).items():
            moments = inputs.mT @ inputs
            diagonal = moments.diagonal(dim1=1, dim2=2)
            moments /= diagonal.mean(1).clamp(min=tiny(moments))[:, None, None]
            diagonal += _DAMPING
            factor, failed = torch.linalg.cholesky_ex(moments)
            plain = torch.eye(len(factor[0]), dtype=factor.dtype, device=factor.device)
            inverses[name] = torch.cholesky_inverse(choose(failed == 0, factor, plain))
        if 2 * sum(adversary.shapes[name].numel() for name in inverses) < adversary.anchor.shape[1]:
            return None
        return cls(adversary.shapes, inverses, torch.zeros_like(adversary.anchor))

    def take(self, index: Any) -> "Whitened":
        return replace(
            super().take(index), inverses={name: rows_of(each, index) for name, each in self.inverses.items()}
        )

    def _blend(self, target: Tensor, gradient: Tensor, share: float) -> Tensor:
        """target ← (1 − share) target + share · direction."""
        parts = unpacked(target.mul_(1 - share), self.shapes)
        for name, slope in unpacked(gradient, self.shapes).items():
            way = slope @ self.inverses[name] if name in self.inverses else slope
            length = (slope.shape[1] / slope.shape[2]) ** 0.5 if name in self.inverses else _PLAIN_SHARE
            squares = (way * slope).sum(tuple(range(1, way.ndim)), keepdim=True) if way.ndim > 1 else way * slope
            parts[name].addcmul_(way, squares.clamp_(min=tiny(way)).rsqrt_(), value=share * length)
        return target

    def first(self, gradient: Tensor) -> Tensor:
        return self._blend(torch.zeros_like(gradient), gradient, 1.0)

    def advance(self, theta: Tensor, gradient: Tensor, rate: Tensor, count: int) -> None:
        self._blend(self.mean, gradient, 1 - _MOMENTUM)
        theta.addcmul_(self.mean, (rate / (1 - _MOMENTUM**count))[:, None].to(theta))


def _layer_inputs(adversary: BoundFamily) -> dict[str, Tensor]:
    """What each moved linear layer is given on the nominal draws, as [B, rows, inputs].

    Only where all weights move: a last layer alone would be fitted exactly, and memorise its draws.
    """
    draws = adversary.draws
    generator, count, samples = draws.generator, *draws.scenarios.shape[:2]
    if adversary.family != Weights() or generator is None or generator.is_noisy:
        return {}
    layers = {f"{name}.weight".lstrip("."): layer for name, layer in generator.module.named_modules()}
    seen: dict[str, list[Tensor]] = {}

    def watch(name: str) -> Any:
        def note(layer: nn.Linear, inputs: tuple[Tensor, ...]) -> None:
            if inputs and inputs[0].numel() >= samples * layer.in_features:
                seen.setdefault(name, []).append(inputs[0].reshape(-1, layer.in_features).clone())

        return layers[name].register_forward_pre_hook(note)

    linear = [name for name in adversary.shapes if type(layers.get(name)) is nn.Linear]
    hooks = [watch(name) for name in linear if layers[name].in_features <= _WIDEST]
    try:
        for latents, encoding in zip(draws.latents, draws.encodings) if hooks else ():  # type: ignore[arg-type]
            generator.outcomes_of(latents, encoding)
    finally:
        for hook in hooks:
            hook.remove()
    rows = {name: torch.cat(parts).to(adversary.anchor) for name, parts in seen.items() if len(parts) % count == 0}
    return {name: each.view(count, -1, each.shape[1]) for name, each in rows.items() if len(each) % count == 0}
