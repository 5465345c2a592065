"""Adversary families: the generators among which the worst one is sought."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.core.errors import Count, InputError, check_settings, notice, suggestion
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.layers import immobile_outputs, last_weights, layer_inputs
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.trunk import trunk_of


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
        if draws.trunk is not None:
            return draws.trunk.nominal_weights(len(draws.scenarios))
        generator = _inside(draws, self)[0]
        weights = {name: generator.movable_weights()[name] for name in self._names(draws)}
        if not weights:
            raise InputError("The generator has no parameters to move. Use the LatentShift or Residual family.")
        return {name: weight.expand(len(draws.scenarios), *weight.shape) for name, weight in weights.items()}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return draws.decode(draws.latents, parameters)  # type: ignore[arg-type]

    def _inputs(self, draws: Draws) -> dict[str, Tensor]:
        if draws.trunk is not None and draws.trunk.inputs is not None:
            return draws.trunk.inputs
        generator, latents, encodings = _inside(draws, self)
        return layer_inputs(generator, self._names(draws), latents, encodings, draws.seeds)

    def linear_parts(self, draws: Draws) -> list[Layer]:
        names, inputs = self.initial(draws), self._inputs(draws)
        biases = {name: name.removesuffix("weight") + "bias" for name in inputs}
        return [Layer(name, bias if bias in names else None, inputs[name][:, None]) for name, bias in biases.items()]


@dataclass(frozen=True)
class LastLayer(Weights):
    """The weights that reach the outcomes without passing through another linear layer.

    For a decoder that is its output layer, for a Gaussian head both heads, and for a flow each coupling's last layer.
    Whatever follows them stays, so the worst case keeps to the model's own range.

    >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0, family=gd.LastLayer()))
    >>> found.sample(generator, contexts[:1], 1000).shape
    torch.Size([1, 1000, 1])
    """

    def resolved(self, draws: Draws) -> "LastLayer":
        """With its `layers` named."""
        if self.layers is not None:
            return self
        if draws.last_layer is not None:
            return LastLayer(tuple(draws.last_layer.weights))
        generator, latents, encodings = _inside(draws, self)
        names = last_weights(generator, latents[0], encodings[0])
        return LastLayer(tuple(name.removeprefix(generator.layer_prefix) for name in names))

    def prepare(self, draws: Draws) -> Draws:
        if draws.last_layer is not None and self.layers == tuple(draws.last_layer.weights):
            return replace(draws, trunk=draws.last_layer)
        draws = super().prepare(draws)
        generator, latents, encodings = _inside(draws, self)
        return replace(draws, trunk=trunk_of(generator, self._names(draws), latents, encodings))

    def served(self, draws: Draws) -> Draws:
        """The draws with all that this family needs of their generator, if its tail can be replayed."""
        prepared = self.prepare(draws)
        last_layer = prepared.trunk and prepared.trunk.with_inputs(self._inputs(prepared))
        return replace(draws, last_layer=last_layer, fresh=draws.fresh and self.served(draws.fresh))

    def immobile_outputs(self, draws: Draws) -> list[int]:
        """The coordinates that vary, and that it cannot move, in the first context."""
        generator, latents, encodings = _inside(draws, self)
        return immobile_outputs(generator, self._names(draws), latents[0], encodings[0])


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
class Affine(Family):
    """Shift each coordinate of the nominal samples, and stretch it about its mean.

    >>> found = gd.solve(problem, scenarios, method=gd.GDRO(1.0, family=gd.Affine()))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        return {"shift": torch.zeros_like(draws.center), "stretch": torch.zeros_like(draws.center)}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        unit = draws.unit
        slope = unit * parameters["stretch"] / draws.spread
        return torch.addcmul(draws.scenarios + unit * parameters["shift"], slope, draws.scenarios - draws.center)


@dataclass(frozen=True)
class Residual(Family):
    """Each coordinate moved by a piecewise linear function of itself, plus a one-hidden-layer network of the sample.

    It starts at the nominal samples. A coordinate that the model holds constant is spread by noise.

    >>> found = gd.solve(problem, scenarios, method=gd.GDRO(1.0, family=gd.Residual(hidden=8)))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    hidden: Count = 32
    KNOTS: ClassVar[Tensor] = torch.arange(-2, 2.5, 0.5)  # in standard deviations: each ramp rises from one to the next

    def __post_init__(self) -> None:
        check_settings(self)

    def prepare(self, draws: Draws) -> Draws:
        """Its features [B, D, M, F] are each standardized coordinate and its ramps. Noise stands in for a constant."""
        standard = (draws.scenarios - draws.center) / draws.spread
        if draws.is_point is not None and draws.is_point.any():
            standard = torch.where(draws.is_point, draws.normal(*standard.shape[1:]), standard)
        standard = standard.mT[..., None]
        ramps = (2 * (standard - self.KNOTS.to(standard))).clamp(0, 1)
        return replace(draws, features=torch.cat([standard, ramps], 3))

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        count, _, size = draws.scenarios.shape
        first, zeros = draws.normal(size + 1, self.hidden), draws.scenarios.new_zeros
        hidden = {"first": first[:, 1:].mT / size**0.5, "bias": first[:, 0], "last": zeros(count, size, self.hidden)}
        return {"shift": zeros(count, size), "bends": zeros(count, size, 1 + len(self.KNOTS)), **hidden}

    def _features(self, draws: Draws) -> Tensor:
        return self.prepare(draws).features if draws.features is None else draws.features  # type: ignore[return-value]

    def _hidden(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return torch.baddbmm(parameters["bias"][..., None], parameters["first"], self._features(draws)[..., 0]).tanh()

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        bent = (parameters["bends"][:, :, None] @ self._features(draws).mT)[:, :, 0] + parameters["shift"][..., None]
        moves = torch.baddbmm(bent, parameters["last"], self._hidden(parameters, draws))
        return torch.addcmul(draws.scenarios, draws.unit, moves.mT)

    def linear_parts(self, draws: Draws) -> list[Layer]:
        features, hidden = self._features(draws), self._hidden(self.initial(draws), draws)
        first = Layer("first", "bias", features[..., 0].mT[:, None])
        return [Layer("bends", "shift", features), first, Layer("last", None, hidden.mT[:, None])]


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


NAMED_FAMILIES: dict[str, type[Family]] = {
    "last_layer": LastLayer,
    "weights": Weights,
    "latent": LatentShift,
    "affine": Affine,
    "residual": Residual,
}


def default_family(draws: Draws) -> Family:
    """The generator's last layer if that can move every output, and otherwise Residual."""
    if draws.last_layer is not None:
        return LastLayer().resolved(draws)
    if draws.generator is None or not draws.generator.movable_weights():
        return Residual()
    family = LastLayer().resolved(draws)
    if stuck := family.immobile_outputs(draws):
        notice(
            f"The generator's output {stuck[0]} has no gradient in its weights, as after .sample() or rounding. "
            "So GDRO uses the Residual family."
        )
    is_point = draws.is_point is not None and bool(draws.is_point.all(2).any())
    return Residual() if stuck or is_point or not family.layers else family
