"""Adversary families: the generators among which the worst one is sought."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_count, suggestion
from gdro_dist.generators.diffusion import DiffusionGenerator
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.module import TorchGenerator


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


def _generator_of(draws: Draws, family: Family) -> tuple[TorchGenerator, Tensor]:
    if draws.generator is None or draws.latents is None or draws.encodings is None:
        raise InputError(
            f"The {type(family).__name__} family needs the inside of the nominal model. Wrap the module in "
            "TorchGenerator, or use Affine or Residual, which need only samples."
        )
    return draws.generator, draws.latents


@dataclass(frozen=True)
class Weights(Family):
    """The nominal generator's own weights: all of them, or the named layers or parameters.

    >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0, family=gd.Weights(["layer"])))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    layers: Sequence[str] | None = None

    def prepare(self, draws: Draws) -> Draws:
        generator, latents = _generator_of(draws, self)
        generator, latents = generator.movable_part(latents, draws.encodings, draws.seeds)  # type: ignore[arg-type]
        return replace(draws, generator=generator, latents=latents)

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        weights: dict[str, Tensor] = dict(_generator_of(draws, self)[0].module.named_parameters())
        prefix = "denoiser." * isinstance(draws.generator, DiffusionGenerator)  # whose decoder stays as it is
        weights = {name: weight for name, weight in weights.items() if name.startswith(prefix)}
        if self.layers is not None:
            chosen: dict[str, Tensor] = {}
            for layer in [self.layers] if isinstance(self.layers, str) else self.layers:
                found = {name: w for name, w in weights.items() if f"{name}.".startswith(f"{prefix}{layer}.")}
                if not found:
                    known = {name.removeprefix(prefix).rpartition(".")[0] or name for name in weights}
                    raise InputError(f"The generator has no layer '{layer}'. {suggestion(layer, known)}")
                chosen |= found
            weights = chosen
        if not weights:
            raise InputError("The generator has no parameters to move. Use the LatentShift or Residual family.")
        return {name: weight.expand(len(draws.scenarios), *weight.shape) for name, weight in weights.items()}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return draws.decode(_generator_of(draws, self)[1], parameters)


@dataclass(frozen=True)
class LatentShift(Family):
    """G(shift + scale ⊙ z): every scenario stays one that the nominal generator can produce.

    >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0, family=gd.LatentShift()))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        zero = torch.zeros_like(_generator_of(draws, self)[1][:, :1])
        return {"shift": zero, "stretch": zero}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        latents = _generator_of(draws, self)[1]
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
    """Affine, plus a one-hidden-layer network of the standardized sample whose output starts at zero.

    >>> found = gd.solve(problem, scenarios, method=gd.GDRO(1.0, family=gd.Residual(hidden=8)))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    hidden: int = 32

    def __post_init__(self) -> None:
        require_count("hidden", self.hidden)

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        count, _, size = draws.scenarios.shape
        first = draws.normal(size + 1, self.hidden)
        last = draws.scenarios.new_zeros(count, self.hidden, size)
        return Affine().initial(draws) | {"first": first[:, 1:] / 4, "bias": first[:, :1] / 4, "last": last}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        standard = (draws.scenarios - draws.center) / (draws.spread * draws.spread.shape[2] ** 0.5)
        features = torch.baddbmm(parameters["bias"], standard, parameters["first"]).mul(4).tanh()
        unit = draws.unit / self.hidden**0.5
        return torch.baddbmm(Affine().generate(parameters, draws), features, unit * parameters["last"])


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
        return Weights().prepare(
            replace(draws, generator=generator, latents=latents, encodings=encodings, correction=None)
        )

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        return Weights().initial(draws)

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return Weights().generate(parameters, draws)


@dataclass(frozen=True)
class FreeMoves(Family):
    """Every scenario moves freely, and whole. It has no law beyond its own draws."""

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        return {"move": torch.zeros_like(draws.scenarios)}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return draws.scenarios + draws.units.displacement(parameters["move"])


NAMED_FAMILIES: dict[str, type[Family]] = {
    "weights": Weights,
    "latent": LatentShift,
    "affine": Affine,
    "residual": Residual,
}


def default_family(draws: Draws) -> Family:
    has_weights = draws.generator is not None and any(True for _ in draws.generator.module.parameters())
    return Weights() if has_weights else Residual()
