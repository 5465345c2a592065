"""Whether a model is the one that some earlier draws came from."""

import torch
from torch import Tensor

from gdro_dist.core.tensors import sorted_coordinates
from gdro_dist.generators.module import TorchGenerator

_WITNESSES = 8
_LEVELS = (0.1, 0.5, 0.9)
_STANDARD_ERRORS = 7.0  # so many that the right model is never refused, even with thousands of coordinates


def witness_of(generator: TorchGenerator, encodings: Tensor) -> Tensor | None:
    """Its outcomes [B, 8, D] for fixed latents, if the latents are all of its noise."""
    if generator.is_noisy:
        return None
    places = torch.arange(_WITNESSES * generator.latent_dim, device=encodings.device).view(_WITNESSES, -1)
    latents = places.to(generator.like.dtype).sin()
    return generator.decode(latents.expand(len(encodings), -1, -1), encodings)


def is_same_witness(kept: Tensor, found: Tensor, spread: Tensor) -> bool:
    """Another device may round differently."""
    return kept.shape == found.shape and bool(((kept - found).abs() <= 0.01 * spread + 1e-4 * kept.abs()).all())


def deciles_of(scenarios: Tensor) -> Tensor:
    """[B, 3, D]: each coordinate's first, fifth and ninth decile."""
    ordered = sorted_coordinates(scenarios)
    return torch.stack([ordered[..., int(level * scenarios.shape[1])] for level in _LEVELS], 1)


def has_deciles(scenarios: Tensor, deciles: Tensor) -> bool:
    """Whether as many other draws [B, M, D] of the same law could have had these deciles."""
    count, rounding = scenarios.shape[1], 1e-5 * deciles.abs()
    for level, decile, slack in zip(_LEVELS, deciles.split(1, 1), rounding.split(1, 1)):
        margin = _STANDARD_ERRORS * ((2 * level * (1 - level) / count) ** 0.5 + 1 / count)
        below, up_to = ((side).float().mean(1) for side in (scenarios < decile - slack, scenarios <= decile + slack))
        if ((below > level + margin) | (up_to < level - margin)).any():
            return False
    return True
