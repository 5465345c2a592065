"""Whether the worst case over a Wasserstein ball is infinite.

It is if a sliver of probability can do unlimited harm at a limited cost: where the loss outgrows the cost of moving, or
where it has a pole inside the support, as a logarithm has at ruin.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from gdro_dist.adversaries.atoms import Atoms
from gdro_dist.core.tensors import per_row

_FAR = (1e2, 1e3, 1e4)  # in units of the cloud's size
_OUTGROWS = 1.5  # times the cost's own growth over each decade
_ZOOMS, _CANDIDATES = 16, 12  # searches for a pole, each twice as wide as the last; and their points at each step
_STEPS, _SHRINK = 14, 0.6  # of each of a zoom's three stages, which narrows it about a thousandfold


def _outgrows_cost(atoms: Atoms, losses: Callable[[Tensor], Tensor], noise: Tensor) -> Tensor:
    far = per_row(atoms.room.size, atoms.moves) * torch.cat([noise, -noise], 1)
    base = losses(0 * far[:, :, :1])
    gains = [(losses(atoms.room.held(length * far)) - base).nan_to_num(0.0, torch.inf).amax((1, 2)) for length in _FAR]
    factor = _OUTGROWS * 10**atoms.room.power
    return ((gains[0] > 0) & (gains[1] > factor * gains[0]) & (gains[2] > factor * gains[1])) | gains[2].isposinf()


def _has_pole(atoms: Atoms, decision: Tensor, generator: torch.Generator) -> Tensor:
    """Zoom in on high points. A finite peak soon stops rising, but a pole gains as much in every stage."""
    room, (count, samples, size) = atoms.room, atoms.points.shape
    origins = atoms.points[:, torch.linspace(0, samples - 1, _ZOOMS).long(), None]
    widths = per_row(room.size, origins) * 2 ** torch.arange(_ZOOMS).to(origins)[:, None, None] / 8
    best, heights = origins, []
    for step in range(3 * _STEPS + 1):
        noise = torch.randn(_ZOOMS, _CANDIDATES, size, generator=generator).to(origins)
        tried = torch.cat([best, best + room.units.displacement(_SHRINK**step * widths * noise)], 2)
        tried = room.support.hold(tried.flatten(1, 2), origins.expand_as(tried).flatten(1, 2))
        height, chosen = atoms.losses(decision, tried).nan_to_num(-torch.inf, torch.inf).view(count, _ZOOMS, -1).max(2)
        best = tried.view(count, _ZOOMS, -1, size).gather(2, chosen[..., None, None].expand_as(origins))
        heights += [height] * (step % _STEPS == 0)
    middle, last = heights[2] - heights[1], heights[3] - heights[2]
    usual = atoms.losses(decision, atoms.points).std(1, correction=0, keepdim=True) + 1e-6 * heights[1].abs()
    rising = (last > 0.3 * middle) & (middle > 0.3 * last.minimum(heights[1] - heights[0])) & (last > 0.01 * usual)
    return ((rising & (middle > 0.01 * usual)) | heights[3].isposinf()).any(1)


def is_infinite(atoms: Atoms, decision: Tensor) -> Tensor:
    """[B], at decisions [B, ...], for atoms in double precision."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(atoms.points.shape[1], 1, atoms.points.shape[2], generator=generator).to(atoms.points)

    def losses(moves: Tensor) -> Tensor:
        return atoms.losses(decision, atoms.room.outcomes(moves).flatten(1, 2)).view(moves.shape[:3])

    try:
        return _outgrows_cost(atoms, losses, noise) | _has_pole(atoms, decision, generator)
    except (RuntimeError, IndexError, ValueError):  # the loss refuses outcomes so far out
        return torch.zeros_like(atoms.finite)
