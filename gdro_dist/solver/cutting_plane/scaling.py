"""Coordinates in which every direction changes the loss about equally.

They are found from the loss itself, so no unit or offset of the outcomes, the loss or the decision matters.
"""

from dataclasses import dataclass

import numpy as np

from gdro_dist.problems.region import Region
from gdro_dist.solver.cutting_plane.objective import Objective, Sample

_PROBES, _SILENT_PROBES = 12, 4
_CLOSE = 3.0  # a length is right when the change that it makes is within this factor of the wanted one
_LONGEST_TURNED, _LONGEST_CONSTRAINED = 1e9, 1e3


@dataclass(frozen=True)
class Scaling:
    basis: np.ndarray  # [K, r]: x = point + basis @ z
    scales: np.ndarray  # [K], each coordinate's own length
    unit: float  # of the loss


def _lengths(
    objective: Objective, point: np.ndarray, directions: np.ndarray, first: np.ndarray, longest: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """How far [r] to go along directions [r, K] for a change of `unit`, and the scenarios' changes [r, m] there."""
    base = objective.responses(point[None])
    lengths, changes = np.minimum(first, longest), np.zeros((len(first), base.shape[1]))
    power, last = np.ones_like(lengths), np.full((2, len(lengths)), np.nan)
    todo, saturated = np.flatnonzero(lengths > 0), np.zeros(len(lengths), bool)
    for attempt in range(_PROBES * bool(len(todo))):
        moves = lengths[todo, None] * directions[todo]
        both = (objective.responses(np.vstack([point + moves, point - moves])) - base).reshape(2, len(todo), -1)
        sizes = np.nan_to_num(np.sqrt(np.square(both).mean(2)), nan=-1, posinf=-1)
        size, up = sizes.max(0), sizes[0] >= sizes[1]
        odd = (both[0] - both[1]) / 2  # free of the curvature, where both sides are defined
        changes[todo] = np.where((sizes >= 0).all(0)[:, None], odd, np.where(up[:, None], both[0], -both[1]))
        ratio = np.where(size < 0, 1e-2, unit / size)
        now = np.log([lengths[todo], size])
        slope = (now[1] - last[1, todo]) / (now[0] - last[0, todo])
        # A convex loss changes at least in proportion. One that levels off, as tanh does, has no length to find.
        saturated[todo] = (slope < 0.3) & (now[0] > last[0, todo]) & (ratio > 1) & (size > 1e-9 * unit)
        power[todo], last[:, todo] = np.nan_to_num(slope, nan=1.0).clip(0.5, 6), now
        wanted = np.minimum(lengths[todo] * (ratio ** (1 / power[todo])).clip(1e-6, 1e4), longest[todo])
        going = ((ratio > _CLOSE) | (ratio < 1 / _CLOSE)) & (wanted != lengths[todo]) & ~saturated[todo]
        going &= (size != 0) | (attempt < _SILENT_PROBES)
        if not going.any() or attempt == _PROBES - 1:
            break
        todo = todo[going]
        lengths[todo] = wanted[going]
    silent = np.isneginf(last[1]) | saturated
    return np.where(silent, np.nan, lengths), np.nan_to_num(changes, posinf=0, neginf=0)


def coordinate_scales(objective: Objective, region: Region, point: np.ndarray, at: Sample) -> tuple[np.ndarray, float]:
    """Each coordinate's length [K], and the change of the loss that they were fitted to."""
    width, unit = region.upper - region.lower, at.spread or abs(at.value) or objective.size_near(point)
    guess = np.nan_to_num(unit / np.abs(at.gradient), nan=0.0, posinf=0.0)
    first = np.minimum(np.where(guess > 0, guess, np.inf), np.abs(point) + 1)
    scales, changes = _lengths(objective, point, np.eye(len(point)), first, width, unit)
    reached = np.sqrt(np.square(changes).mean(1))
    if (scales >= width).all() and reached.max() > 0:  # the whole set changes the loss by less
        unit = min(unit, reached.max())
    rows = np.abs(np.vstack([region.rows, region.sums]))
    for column in np.flatnonzero(np.isnan(scales)):  # the loss ignores it, so its constraints tell its unit
        implied = (rows @ np.nan_to_num(scales))[rows[:, column] > 0] / rows[rows[:, column] > 0, column]
        scale = implied[implied > 0].min() if implied.any() else abs(point[column]) + 1
        scales[column] = min(scale, width[column])
    return scales, unit


def scaling_at(objective: Objective, region: Region, point: np.ndarray, at: Sample) -> Scaling:
    """Scale each coordinate, turn onto the principal axes of the scenarios' responses, and scale those."""
    scales, unit = coordinate_scales(objective, region, point, at)
    basis = region.directions(scales)
    if basis.shape[1] < 2:
        return Scaling(basis, scales, unit)
    both = objective.responses(np.vstack([point + 0.1 * basis.T, point - 0.1 * basis.T]))
    slopes = np.nan_to_num(np.subtract(*np.split(both, 2)), posinf=0, neginf=0) / (0.2 * unit * both.shape[1] ** 0.5)
    axes, strengths, _ = np.linalg.svd(slopes)
    turned = basis @ axes
    longest = np.nanmin((region.upper - region.lower)[:, None] / np.abs(turned), 0, initial=_LONGEST_TURNED)
    if len(region.rows):
        longest = np.minimum(longest, _LONGEST_CONSTRAINED)
    first = 1 / np.pad(strengths, (0, len(axes) - len(strengths))).clip(1e-2)
    lengths = _lengths(objective, point, turned.T, first, longest, unit)[0]
    # Along a direction that only rounding responds to, there is nothing to gain by long steps.
    return Scaling(turned * np.where(np.isnan(lengths) | (lengths >= _LONGEST_TURNED), 1.0, lengths), scales, unit)


def scales_at(objective: Objective, region: Region, point: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return coordinate_scales(objective, region, point, objective.sample(point))[0]
