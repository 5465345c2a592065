"""Nominal models, and the draws that methods work on."""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gdro_dist.errors import InputError, require_count
from gdro_dist.generators.seeds import Stream, global_seed, normal_draws, stream
from gdro_dist.tensors import as_floats, take_rows
from gdro_dist.vectorize import Vectorized


class TorchGenerator:
    """A frozen copy of module(latent [M, L], context [C]) -> [M, D], with standard normal latents.

    encoder: contexts [B, ...] -> [B, E]. It runs once per context, and the module gets its output in
        place of the context. An adversary cannot move it.
    training_pairs: (latents [N, L], contexts [N, ...], outcomes [N, D]), the latents from the model's own
        posterior. Only GAS-DRO needs them.
    """

    def __init__(
        self,
        module: nn.Module,
        latent_dim: int,
        *,
        encoder: nn.Module | None = None,
        training_pairs: tuple[Any, Any, Any] | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(
                f"TorchGenerator takes a torch.nn.Module, got {type(module).__name__}. "
                "Pass a plain sampler(context, n) straight to solve()."
            )
        require_count("latent_dim", latent_dim)
        self.module = _frozen(module)
        self.encoder = None if encoder is None else _frozen(encoder)
        self.latent_dim = latent_dim
        self.training_pairs = training_pairs
        self._batched = Vectorized(self._forward, "The generator")

    @property
    def like(self) -> Tensor:
        """An empty tensor with the module's precision and device."""
        tensors = itertools.chain(self.module.parameters(), self.module.buffers())
        return next((t.new_empty(0) for t in tensors if t.is_floating_point()), torch.empty(0))

    def to(self, device: str) -> "TorchGenerator":
        moved = copy.deepcopy(self)
        for module in (moved.module, moved.encoder):
            if module is not None:
                module.to(device)
        return moved

    def encode(self, contexts: Tensor) -> Tensor:
        contexts = contexts.to(self.like) if contexts.is_floating_point() else contexts.to(self.like.device)
        return contexts if self.encoder is None else self.encoder(contexts)

    def _forward(self, weights: dict[str, Tensor], latents: Tensor, encoding: Tensor) -> Tensor:
        return torch.func.functional_call(self.module, weights, (latents, encoding))

    def decode(self, latents: Tensor, encodings: Tensor, weights: dict[str, Tensor] | None = None) -> Tensor:
        """Outcomes [B, M, D] for latents [B, M, L], with each context's own `weights` [B, ...] if given."""
        return self._batched(weights or {}, latents, encodings)

    def decode_shared(self, latents: Tensor, encodings: Tensor, weights: dict[str, Tensor]) -> Tensor:
        """Outcomes [B, N, M, D] of the same N inputs under each of B sets of weights."""
        # One call per set: a second vmap would copy the weights for each of the N inputs.
        outcomes = []
        for values in zip(*(weight.unbind() for weight in weights.values())):
            over_inputs = Vectorized(functools.partial(self._forward, dict(zip(weights, values))), "The generator")
            over_inputs.loops = self._batched.loops
            outcomes.append(over_inputs(latents, encodings))
        return torch.stack(outcomes)


def _frozen(module: nn.Module) -> nn.Module:
    return copy.deepcopy(module).eval().requires_grad_(False)


@dataclass(frozen=True)
class Draws:
    """The nominal model's samples for a batch of contexts."""

    scenarios: Tensor  # [B, M, D]
    center: Tensor  # [B, 1, D], the mean of the cloud that the adversary is fitted on
    spread: Tensor  # [B, 1, D], its standard deviation, made positive
    seeds: Tensor  # [B], for a method's own randomness
    contexts: Tensor | None = None  # [B, ...]
    latents: Tensor | None = None  # [B, M, L]; these three only for a TorchGenerator
    encodings: Tensor | None = None  # [B, ...]
    generator: TorchGenerator | None = None
    fresh: "Draws | None" = None  # independent samples, to check the adversary out of sample

    def take(self, index: Any) -> "Draws":
        return take_rows(self, index)

    def normal(self, count: int, size: int) -> Tensor:
        """Each context's own standard normal draws [B, count, size]."""
        rows = [normal_draws(np.random.default_rng(seed), count, size) for seed in self.seeds.tolist()]
        return torch.from_numpy(np.stack(rows)).to(self.scenarios)

    def moved(self, device: str, generator: TorchGenerator | None) -> "Draws":
        tensors: dict[str, Any] = {k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)}
        fresh = self.fresh and self.fresh.moved(device, generator)
        return replace(self, **tensors, generator=generator, fresh=fresh)


def from_scenarios(
    scenarios: Tensor, ids: Sequence[int], seed: int, contexts: Tensor | None = None, purpose: Stream = Stream.METHOD
) -> Draws:
    broken = (~scenarios.isfinite()).flatten(1).any(1).nonzero()
    if len(broken):
        raise InputError(
            f"The nominal model gave NaN or infinity for context {ids[int(broken[0])]}. "
            "Check that context's values and the model's weights."
        )
    spread = scenarios.std(1, correction=0, keepdim=True)
    typical = spread.mean(2, keepdim=True)
    size = scenarios.abs().amax((1, 2), keepdim=True)
    typical = torch.where(typical > 1e-6 * size, typical, torch.where(size > 0, size, 1.0))
    seeds = [int(stream(seed, context_id, purpose).integers(2**62)) for context_id in ids]
    center, spread = scenarios.mean(1, keepdim=True), torch.maximum(spread, 0.01 * typical)
    return Draws(scenarios, center, spread, torch.tensor(seeds, device=scenarios.device), contexts)


@torch.no_grad()
def draw(
    model: TorchGenerator | Callable[..., Any],
    contexts: Any,
    ids: Sequence[int],
    seed: int,
    samples: int,
    sampling: str = "random",
    fresh: bool = False,
) -> Draws:
    """`samples` scenarios for each context, and as many again as `Draws.fresh` if asked."""
    numeric = numeric_contexts(contexts)

    def sample(purpose: Stream) -> Draws:
        streams = [stream(seed, context_id, purpose) for context_id in ids]
        own = Stream.METHOD if purpose == Stream.NOMINAL else Stream.FRESH
        if not isinstance(model, TorchGenerator):
            clouds = [_call_sampler(model, contexts[row], samples, rng) for row, rng in enumerate(streams)]
            if len({cloud.shape for cloud in clouds}) > 1:
                raise InputError("The sampler's outcomes differ in size between contexts. Solve each size apart.")
            return from_scenarios(torch.stack(clouds), ids, seed, numeric, own)
        if numeric is None:
            raise InputError("A TorchGenerator needs contexts as a rectangular array of numbers [B, C].")
        noise = np.stack([normal_draws(rng, samples, model.latent_dim, sampling) for rng in streams])
        latents, encodings = torch.from_numpy(noise).to(model.like), model.encode(numeric)
        scenarios = _call_module(model, latents, encodings)
        draws = from_scenarios(scenarios, ids, seed, numeric.to(scenarios.device), own)
        return replace(draws, latents=latents, encodings=encodings, generator=model)

    draws = sample(Stream.NOMINAL)
    if not fresh:
        return draws
    return replace(draws, fresh=replace(sample(Stream.FRESH), center=draws.center, spread=draws.spread))


def numeric_contexts(contexts: Any) -> Tensor | None:
    """Contexts as a tensor, or None if they are other objects, which only a plain sampler can take."""
    if contexts is None or isinstance(contexts, Tensor):
        return contexts if contexts is None else contexts.detach()
    try:
        if all(isinstance(context, Tensor) for context in contexts):
            return torch.stack(list(contexts)).detach()
        return None if np.asarray(contexts).dtype.kind not in "fiub" else as_floats(contexts, "contexts")
    except (ValueError, RuntimeError):
        return None


def _check_shape(shape: Sequence[int], samples: int) -> None:
    if len(shape) != 2 or shape[0] != samples or shape[1] == 0:
        raise InputError(
            f"The nominal model must return [{samples}, D] for {samples} samples, got {list(shape)}. "
            "Put samples on the first axis and flatten each outcome."
        )


def _call_module(model: TorchGenerator, latents: Tensor, encodings: Tensor) -> Tensor:
    try:
        scenarios = model.decode(latents, encodings)
    except (RuntimeError, TypeError) as error:
        if not any(word in str(error) for word in ("shape", "size", "Size", "dimension", "argument", "Tensor")):
            raise
        raise InputError(
            f"The module failed on latent {list(latents.shape[1:])} and context {list(encodings.shape[1:])}: "
            f"{error}. It must map (latent [M, L], context [C]) to a tensor [M, D]; check latent_dim."
        ) from error
    _check_shape(scenarios.shape[1:], latents.shape[1])
    return scenarios


def _call_sampler(sampler: Callable[..., Any], context: Any, samples: int, rng: np.random.Generator) -> Tensor:
    with global_seed(int(rng.integers(2**62))), torch.enable_grad():  # guided samplers take gradients
        cloud = as_floats(sampler(context, samples), "The sampler's output").detach()
    _check_shape(cloud.shape, samples)
    return cloud
