"""Looking inside a generator: which weights are its last ones, and what its linear layers are given."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import global_seed

_PROBED_LATENTS = 32


def linear_layers(module: nn.Module) -> dict[str, nn.Linear]:
    """By the name of each one's weight."""
    layers = ((name, layer) for name, layer in module.named_modules() if isinstance(layer, nn.Linear))
    return {f"{name}.weight".lstrip("."): layer for name, layer in layers}


@contextlib.contextmanager
def _hooked(layers: Iterable[nn.Module], hook: Callable[..., Any]) -> Iterator[None]:
    with contextlib.ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(hook))
        yield


def _probe(generator: TorchGenerator, weights: dict[str, Tensor], latents: Tensor, encoding: Tensor) -> tuple:
    """Outcomes [m, D] for a few of one context's latents, and the copies of `weights` that they depend on."""
    copies = {name: weight.detach().clone().requires_grad_() for name, weight in weights.items()}
    with global_seed(0):
        outcomes = generator.outcomes_of(latents[:_PROBED_LATENTS], encoding, copies)
    return outcomes.reshape(len(outcomes), -1), list(copies.values())


@torch.enable_grad()
def last_weights(generator: TorchGenerator, latents: Tensor, encoding: Tensor) -> list[str]:
    """The parameters that reach the outcomes without passing through the input of a linear layer."""
    weights = generator.movable_weights()
    with _hooked(linear_layers(generator.module).values(), lambda _, inputs: tuple(x.detach() for x in inputs)):
        outcomes, copies = _probe(generator, weights, latents, encoding)
    if not outcomes.requires_grad or not copies:
        return []
    slopes = torch.autograd.grad(outcomes.sum(), copies, allow_unused=True)
    return [name for name, slope in zip(weights, slopes) if slope is not None]


@torch.enable_grad()
def immobile_outputs(generator: TorchGenerator, names: list[str], latents: Tensor, encoding: Tensor) -> list[int]:
    """The coordinates that vary between draws, yet have no gradient in the weights `names`."""
    outcomes, copies = _probe(generator, {n: generator.movable_weights()[n] for n in names}, latents, encoding)
    responds = torch.zeros_like(outcomes[0], dtype=torch.bool)
    if copies:
        # The gradient of a gradient, in the mixture that it was taken along, is the outcomes' response to a change.
        mixture, rng = torch.ones_like(outcomes).requires_grad_(), torch.Generator().manual_seed(0)
        slopes = torch.autograd.grad(outcomes, copies, mixture, create_graph=True)
        change = sum((slope * torch.randn(slope.shape, generator=rng).to(slope)).sum() for slope in slopes)
        try:
            responds = (torch.autograd.grad(change, mixture)[0] != 0).any(0)  # type: ignore[arg-type]
        except RuntimeError:  # an operation has no second derivative, so all that is known is whether any responds
            responds |= any(slope.any() for slope in slopes)
    return ((outcomes != outcomes[0]).any(0) & ~responds).nonzero()[:, 0].tolist()


def layer_inputs(
    generator: TorchGenerator, names: Iterable[str], latents: Tensor, encodings: Tensor, seeds: Tensor
) -> dict[str, Tensor]:
    """What the linear layers among the weights `names` are given, as [B, rows, inputs], over all their calls."""
    layers = {layer: name for name, layer in linear_layers(generator.module).items() if name in names}

    def inputs_of(latent: Tensor, encoding: Tensor) -> dict[str, Tensor]:
        seen: dict[str, list[Tensor]] = {}

        def note(layer: nn.Linear, inputs: tuple[Tensor, ...]) -> None:
            for given in inputs[:1]:
                seen.setdefault(layers[layer], []).append(given.reshape(-1, layer.in_features))

        with _hooked(layers, note):
            generator.outcomes_of(latent, encoding)
        return {name: torch.cat(calls) for name, calls in seen.items()}

    if not layers:
        return {}
    if generator.is_batched:
        return torch.vmap(inputs_of)(latents, encodings)
    rows = []
    for latent, encoding, seed in zip(latents, encodings, seeds.tolist()):
        with global_seed(seed):
            rows.append(inputs_of(latent, encoding))
    # A module that branches on its context may call a layer for some contexts only.
    alike = [name for name, first in rows[0].items() if all(name in r and r[name].shape == first.shape for r in rows)]
    return {name: torch.stack([row[name] for row in rows]) for name in alike}
