"""Whether the worst case over a Wasserstein ball is infinite.

It is finite just if the loss grows no faster than the cost of moving (Gao and Kleywegt, 2023), and has
no pole inside the support, as a logarithm has at ruin. Both are probed at random, so either can be missed.
"""

import torch
from torch import Tensor

from gdro_dist.adversaries.leaps import Noise
from gdro_dist.adversaries.wasserstein import REFUSALS, WassersteinOracle
from gdro_dist.core.tensors import per_row

_FAR = (1e2, 1e3, 1e4)  # in units of the cloud's size
_OUTGROWS = 1.5  # times the cost's own growth over each decade
_ZOOMS, _CANDIDATES = 16, 12  # searches for a pole, each twice as wide as the last; and their points at each step
_STEPS, _SHRINK = 14, 0.6  # of each of a zoom's three stages, which narrows it about a thousandfold
_KEEPS_RISING, _MATTERS = 0.3, 0.01  # of the stage before's rise, and of the loss's spread


def _far_rises(oracle: WassersteinOracle, decision: Tensor, noise: Noise) -> Tensor:
    """[3, B, N]: how much the loss rises at each of the far distances, in random directions."""
    bounds, (_, samples, size) = oracle.bounds, oracle.points.shape
    ways = per_row(bounds.size, oracle.middle) * noise.normal(samples, 1, size)
    nominal, rises = oracle.losses(decision, oracle.points)[..., None], []
    for length in _FAR:
        outcomes = bounds.outcomes(bounds.held(length * torch.cat([ways, -ways], 2))).flatten(1, 2)
        rises.append((oracle.losses(decision, outcomes).view(-1, samples, 2) - nominal).flatten(1))
    return torch.stack(rises)


def _zoomed_heights(oracle: WassersteinOracle, decision: Tensor, noise: Noise) -> list[Tensor]:
    """The highest losses [B, zooms] of random searches that narrow in, at the start and after each of three stages."""
    bounds, (count, samples, size) = oracle.bounds, oracle.points.shape
    origins = oracle.points[:, torch.linspace(0, samples - 1, _ZOOMS).long(), None]
    widths = per_row(bounds.size, origins) * 2 ** torch.arange(_ZOOMS).to(origins)[:, None, None] / 8
    best, heights = origins, []
    for step in range(3 * _STEPS + 1):
        moves = _SHRINK**step * widths * noise.normal(_ZOOMS, _CANDIDATES, size)
        tried = torch.cat([best, best + bounds.units.displacement(moves)], 2)
        tried = bounds.support.hold(tried.flatten(1, 2), origins.expand_as(tried).flatten(1, 2))
        losses = oracle.losses(decision, tried).nan_to_num(-torch.inf, torch.inf)
        height, highest = losses.view(count, _ZOOMS, -1).max(2)
        best = tried.view(count, _ZOOMS, -1, size).gather(2, highest[..., None, None].expand_as(origins))
        if step % _STEPS == 0:
            heights.append(height)
    return heights


def _has_pole(oracle: WassersteinOracle, decision: Tensor, noise: Noise) -> Tensor:
    """A finite peak soon stops rising under the zoom, but a pole gains as much in every stage."""
    heights = _zoomed_heights(oracle, decision, noise)
    first, second, third = torch.stack(heights).diff(dim=0)
    unit = oracle.losses(decision, oracle.points).std(1, correction=0, keepdim=True) + 1e-6 * heights[1].abs()
    keeps_rising = (third > _KEEPS_RISING * second) & (second > _KEEPS_RISING * third.minimum(first))
    matters = second.minimum(third) > _MATTERS * unit
    return ((keeps_rising & matters) | heights[-1].isposinf()).any(1)


def is_infinite(oracle: WassersteinOracle, decision: Tensor) -> Tensor:
    """[B], at decisions [B, ...]."""
    oracle.probe_convexity(decision)
    oracle, decision = oracle.precise(), decision.double()
    noise = Noise(oracle.points, 0)
    try:
        rises = _far_rises(oracle, decision, noise)
        near, far, furthest = rises.nan_to_num(0.0, torch.inf).amax(2)
        factor = _OUTGROWS * 10**oracle.bounds.power
        outgrows = ((near > 0) & (far > factor * near) & (furthest > factor * far)) | furthest.isposinf()
        if oracle.is_irregular or rises.isnan().any():  # a convex loss that is defined everywhere has no pole
            return outgrows | _has_pole(oracle, decision, noise)
        return outgrows
    except REFUSALS:
        return torch.zeros_like(oracle.radius, dtype=torch.bool)
