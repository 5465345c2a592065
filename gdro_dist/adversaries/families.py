"""Adversary families: the generators among which the worst one is sought."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.layers import last_weights, layer_inputs
from gdro_dist.generators.module import TorchGenerator


@dataclass(frozen=True)
class Layer:
    """Parameters in which a family is about linear: a weight [B, K, F] and perhaps a bias [B, K].

    Its inputs are [B, 1, rows, F]; or [B, K, rows, F], if each of its K outputs has its own.
    """

    weight: str
    bias: str | None
    inputs: Tensor


class Family(ABC):
    """Subclass this to bring an adversary of your own.

    Each context has its own parameters. They should be of order 1 and free of the outcomes' units:
    `draws.center` and `draws.spread` help. A family that does not start at the nominal scenarios is
    first fitted to them.

    >>> class Stretch(gd.Family):
    ...     def initial(self, draws):
    ...         return {"by": torch.zeros_like(draws.center)}
    ...     def generate(self, parameters, draws):
    ...         return draws.scenarios + parameters["by"] * (draws.scenarios - draws.center)
    >>> found = gd.solve(problem, scenarios, method=gd.GDRO(1.0, family=Stretch()))
    >>> bool(found.scenarios.std() > scenarios.std())
    True
    """

    @abstractmethod
    def initial(self, draws: Draws) -> dict[str, Tensor]:
        """Starting parameters, each [B, ...]."""

    @abstractmethod
    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        """Scenarios [B, M, D], differentiable in `parameters`. Row b may depend only on row b."""

    def prepare(self, draws: Draws) -> Draws:
        """The draws as `initial` and `generate` should get them: a place for work that is done once."""
        return draws

    def linear_parts(self, draws: Draws) -> list[Layer]:
        """The layers whose steps are a regression on their inputs. The other parameters follow their gradient."""
        return []

    def tie_order(self, draws: Draws) -> Tensor | None:
        """[B, M, D], from 0 to 1: the noise by which it tells equal draws apart, if it can."""
        return None


def _inside(draws: Draws, family: Family) -> tuple[TorchGenerator, Tensor, Tensor]:
    """The generator, with its latents and encodings."""
    if draws.generator is None or draws.latents is None or draws.encodings is None:
        raise InputError(
            f"The {type(family).__name__} family needs the inside of the nominal model. Wrap the module in "
            "TorchGenerator, or use Affine or Residual, which need only samples."
        )
    return draws.generator, draws.latents, draws.encodings


@dataclass(frozen=True)
class Weights(Family):
    """The nominal generator's own weights: all of them, or the named layers or parameters.

    >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0, family=gd.Weights(["layer"])))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    layers: Sequence[str] | None = None

    def prepare(self, draws: Draws) -> Draws:
        generator, latents, encodings = _inside(draws, self)
        generator, latents = generator.movable_part(latents, encodings, draws.seeds)
        return replace(draws, generator=generator, latents=latents)

    def _names(self, draws: Draws) -> list[str]:
        generator = _inside(draws, self)[0]
        names = list(generator.movable_weights())
        if self.layers is None:
            return names
        prefix, chosen = generator.layer_prefix, []
        for layer in [self.layers] if isinstance(self.layers, str) else self.layers:
            within = [name for name in names if f"{name}.".startswith(f"{prefix}{layer}.")]
            if not within:
                known = {name.removeprefix(prefix).rpartition(".")[0] or name for name in names}
                raise InputError(f"The generator has no layer '{layer}'. {suggestion(layer, known)}")
            chosen += within
        return list(dict.fromkeys(chosen))

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        generator = _inside(draws, self)[0]
        weights = {name: generator.movable_weights()[name] for name in self._names(draws)}
        if not weights:
            raise InputError("The generator has no parameters to move. Use the LatentShift or Residual family.")
        return {name: weight.expand(len(draws.scenarios), *weight.shape) for name, weight in weights.items()}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return draws.decode(draws.latents, parameters)  # type: ignore[arg-type]

    def linear_parts(self, draws: Draws) -> list[Layer]:
        (generator, latents, encodings), names = _inside(draws, self), self._names(draws)
        inputs = layer_inputs(generator, names, latents, encodings, draws.seeds)
        biases = {name: name.removesuffix("weight") + "bias" for name in inputs}
        return [Layer(name, bias if bias in names else None, inputs[name][:, None]) for name, bias in biases.items()]


@dataclass(frozen=True)
class LastLayer(Weights):
    """The weights that reach the outcomes without passing through another linear layer.

    For a decoder that is its output layer, for a Gaussian head both heads, and for a flow each coupling's last layer.
    Whatever follows them stays, so the worst case keeps to the model's own range.

    layers: their names, as for `Weights`. By default they are found from the module.

    >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0, family=gd.LastLayer()))
    >>> found.sample(generator, contexts[:1], 1000).shape
    torch.Size([1, 1000, 1])
    """

    def resolved(self, draws: Draws) -> "LastLayer":
        """With its `layers` named."""
        if self.layers is not None:
            return self
        generator, latents, encodings = _inside(draws, self)
        names = last_weights(generator, latents[0], encodings[0])
        return LastLayer(tuple(name.removeprefix(generator.layer_prefix) for name in names))


@dataclass(frozen=True)
class LatentShift(Family):
    """G(shift + scale ⊙ z): every scenario stays one that the nominal generator can produce.

    >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0, family=gd.LatentShift()))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        zero = torch.zeros_like(_inside(draws, self)[1][:, :1])
        return {"shift": zero, "stretch": zero}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        latents = _inside(draws, self)[1]
        return draws.decode(latents * (1 + parameters["stretch"]) + parameters["shift"])


@dataclass(frozen=True)
class Independent(Family):
    """The weights of another generator, with latents of its own, first fitted to the nominal cloud.

    >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0, family=gd.Independent(generator)))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    generator: TorchGenerator

    def __post_init__(self) -> None:
        if not isinstance(self.generator, TorchGenerator):
            raise InputError("Independent takes a TorchGenerator: wrap the module with its latent_dim.")

    def prepare(self, draws: Draws) -> Draws:
        count, samples, _ = draws.scenarios.shape
        generator = self.generator.to(str(draws.scenarios.device))
        contexts = draws.scenarios.new_zeros(count, 0) if draws.contexts is None else draws.contexts
        latents = draws.normal(samples, generator.latent_dim).to(generator.like)
        encodings = generator.encode(contexts)
        generator.inspect(latents[0], encodings[0])
        other = replace(draws, generator=generator, latents=latents, encodings=encodings, correction=None)
        return Weights().prepare(other)

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        return Weights().initial(draws)

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return Weights().generate(parameters, draws)

    def linear_parts(self, draws: Draws) -> list[Layer]:
        return Weights().linear_parts(draws)


@dataclass(frozen=True)
class FreeMoves(Family):
    """Every scenario moves freely, and whole. It has no law beyond its own draws."""

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        return {"move": torch.zeros_like(draws.scenarios)}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return draws.scenarios + draws.units.displacement(parameters["move"])
