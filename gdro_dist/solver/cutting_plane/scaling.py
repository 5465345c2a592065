"""Coordinates in which every direction changes the loss about equally.

A direction's length is how far the decision must move along it to change the scenarios' losses by their own spread. It
is found by secant steps on the logarithms of the length and the change, which stop within a factor of three. So no unit
or offset of the outcomes, the loss or the decision matters.

The entries are measured first. Where they act alike, as an intercept and a timestamp do, the loss still has a narrow
valley. So the basis is then turned onto the principal axes of the scenarios' slopes, and those are measured in turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from gdro_dist.problems.region import Region
from gdro_dist.solver.cutting_plane.objective import Objective, Sample

_PROBES, _SILENT_PROBES = 12, 4
_CLOSE = 3.0  # a length is right when the change that it makes is within this factor of the wanted one
_POWERS = (0.5, 6)  # the range of p, for a change that goes as the length to the power p
_FACTORS = (1e-6, 1e4)  # the range of a length's change in one probe
_LEVELLING = 0.3  # a convex loss has p ≥ 1. One with less than this levels off, as tanh does
_ROUNDING = 1e-9  # of the wanted change
_LONGEST_AXIS, _LONGEST_CONSTRAINED = 1e9, 1e3  # in the entries' lengths
_RETREAT = 1e-2  # from a length at which the loss is undefined on both sides
_FAR_SHORT = 1e-2  # of the wanted change


@dataclass(frozen=True)
class Scaling:
    basis: np.ndarray  # [K, r]: x = point + basis @ z
    scales: np.ndarray  # [K], each coordinate's own length
    unit: float  # of the loss


def _changes(objective: Objective, point: np.ndarray, base: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The root mean square change [r] of the losses `base` over moves [r, K], on the side where that is greater.

    It is −1 where the loss is undefined on both sides.
    """
    both = objective.responses(np.vstack([point + moves, point - moves])) - base
    sizes = np.sqrt(np.square(both).mean(1)).reshape(2, -1)
    return np.nan_to_num(sizes, nan=-1, posinf=-1).max(0)


def _lengths(
    objective: Objective, point: np.ndarray, axes: np.ndarray, first: np.ndarray, longest: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """How far [r] to go along axes [r, K] for a change of `unit`, and the change [r] that this made, or 0 for none."""
    base, lengths = objective.responses(point[None]), np.minimum(first, longest)
    last_lengths, changes = np.full(len(axes), np.nan), np.zeros(len(axes))
    todo = np.flatnonzero(lengths > 0)
    for attempt in range(_PROBES):
        if not len(todo):
            break
        change = _changes(objective, point, base, lengths[todo, None] * axes[todo])
        power = np.log(change / changes[todo]) / np.log(lengths[todo] / last_lengths[todo])
        levels_off = (power < _LEVELLING) & (lengths[todo] > last_lengths[todo]) & (change > _ROUNDING * unit)
        levels_off &= change < unit
        last_lengths[todo], changes[todo] = lengths[todo], np.where(levels_off, 0.0, change)

        power = np.nan_to_num(power, nan=1.0).clip(*_POWERS)
        ratio = np.where(change < 0, _RETREAT, unit / change)
        wanted = np.minimum(lengths[todo] * (ratio ** (1 / power)).clip(*_FACTORS), longest[todo])
        is_off = ((ratio > _CLOSE) | (ratio < 1 / _CLOSE)) & (wanted != lengths[todo]) & ~levels_off
        if attempt >= _SILENT_PROBES:
            is_off &= change != 0
        todo = todo[is_off]
        lengths[todo] = wanted[is_off]

    # A length that is far too short, as beside an edge where the loss is undefined, would make a level seem empty.
    is_too_short = (changes < _FAR_SHORT * unit) & (last_lengths < longest)
    return np.nan_to_num(last_lengths), np.where(is_too_short, 0.0, changes)


def _by_entry(objective: Objective, region: Region, point: np.ndarray, at: Sample) -> Scaling:
    """An entry that the loss ignores, or along which it levels off, has its own size for a length."""
    width, size = region.upper - region.lower, np.abs(point) + 1
    unit = at.spread or abs(at.value) or objective.size_near(point)
    by_slope = np.nan_to_num(unit / np.abs(at.gradient), nan=0.0, posinf=0.0)
    first = np.minimum(np.where(by_slope > 0, by_slope, np.inf), size)
    lengths, changes = _lengths(objective, point, np.eye(len(point)), first, width, unit)
    if (lengths >= width).all() and changes.max() > 0:  # the whole set changes the loss by less
        unit = min(unit, changes.max())
    scales = np.where(changes == 0, np.minimum(size, width), lengths)
    return Scaling(region.directions(scales), scales, unit)


def scaling_at(objective: Objective, region: Region, point: np.ndarray, at: Sample) -> Scaling:
    scaling = _by_entry(objective, region, point, at)
    basis, unit = scaling.basis, scaling.unit
    if basis.shape[1] < 2:
        return scaling
    ahead, behind = np.split(objective.responses(np.vstack([point + 0.1 * basis.T, point - 0.1 * basis.T])), 2)
    slopes = np.nan_to_num(ahead - behind, posinf=0, neginf=0) / (0.2 * unit * ahead.shape[1] ** 0.5)
    turn, strengths, _ = np.linalg.svd(slopes)
    axes = basis @ turn

    longest = np.nanmin((region.upper - region.lower)[:, None] / np.abs(axes), 0, initial=_LONGEST_AXIS)
    if len(region.rows):
        longest = np.minimum(longest, _LONGEST_CONSTRAINED)
    first = 1 / np.pad(strengths, (0, len(turn) - len(strengths))).clip(1e-2)
    lengths, changes = _lengths(objective, point, axes.T, first, longest, unit)
    is_idle = (changes == 0) | (lengths >= _LONGEST_AXIS)  # only rounding responds, so long steps gain nothing
    return replace(scaling, basis=axes * np.where(is_idle, 1.0, lengths))


def scales_at(objective: Objective, region: Region, point: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _by_entry(objective, region, point, objective.sample(point)).scales
