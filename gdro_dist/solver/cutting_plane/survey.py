"""Learning a feasible set's bounds, equalities and shape from its projection alone."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from gdro_dist.core.errors import InputError
from gdro_dist.problems.region import Projection, Region, Shape, has_moved

_FAR = 1e12  # in units of the start's size; what has not been stopped by then has no bound
_NOISE = 1e-6  # a user's projection may work in single precision


def _bound(project: Projection, start: np.ndarray, column: int, sign: float) -> tuple[float, np.ndarray]:
    """The furthest that a coordinate can go, and a point that is there. A push that gains nothing proves it."""
    size = np.abs(start).max() or 1.0
    point, push = start, size
    while push < _FAR * max(size, 1.0):
        pushed = point.copy()
        pushed[column] += sign * push
        landed = project(pushed)
        gain = sign * (landed[column] - point[column])
        if not np.isfinite(gain):
            break
        # A push below 1 proves nothing for a projection that rounds.
        if gain <= 1e-13 * push and push >= 1e3 * max(size, 1.0):
            return point[column], point
        point, push = (landed if gain > 1e-13 * push else point), 100 * push
    return sign * np.inf, start


def _lattice_steps(project: Projection, points: list[np.ndarray]) -> np.ndarray:
    """Each coordinate's spacing, where all that the projection returns lies on a grid; else 0."""
    rng, steps = np.random.default_rng(1), np.zeros(len(points[0]))
    pairs = [rng.choice(len(points), 2) for _ in range(60)]
    blends = [project(points[a] + rng.random() * (points[b] - points[a])) for a, b in pairs]
    near = [project(blends[0] + size * rng.standard_normal(len(steps))) for size in np.geomspace(1e-3, 1e3, 60)]
    values = np.array([*points, *blends, *near])
    for column, entries in enumerate(values.T):
        gaps = np.diff(np.unique(entries))
        gaps = gaps[gaps > _NOISE * np.abs(entries).max()]
        if len(gaps) and np.abs((multiples := (entries - entries[0]) / gaps.min()) - multiples.round()).max() < 1e-4:
            steps[column] = gaps.min()
    return steps


def survey(project: Projection, start: np.ndarray) -> Region:
    """The Region of a projection, around the feasible point `start`."""
    if not np.isfinite(start).all():
        raise InputError("The projection gave NaN or infinity at the start. Pass an `initial` that it can take.")
    rng, size = np.random.default_rng(0), len(start)
    ends = [[_bound(project, start, column, sign) for column in range(size)] for sign in (-1.0, 1.0)]
    lower, upper = (np.array([bound for bound, _ in side]) for side in ends)
    corners = [point for side in ends for _, point in side]
    reach = np.where(np.isfinite(upper - lower), upper - lower, 0.0)
    reach = np.where(np.isfinite(upper - lower), reach, max(reach.max(), np.abs(start).max()) or 1.0)
    middle = np.mean(corners, 0)
    tried = [middle + share * reach * rng.standard_normal(size) for share in np.geomspace(0.1, 10, size + 12)]
    landed = [project(point) for point in tried]
    tried, landed = ([point for point, end in zip(part, landed) if np.isfinite(end).all()] for part in (tried, landed))
    if any(has_moved(point, project(point), 1e-3) for point in landed[:4]):
        raise InputError(
            "The projection moves points that it has itself returned, so it does not describe a set. Return the "
            "nearest feasible decision, or give a gd.Simplex, gd.Box or gd.Polytope; a softmax is gd.Simplex()."
        )
    points = np.array([start, *corners, *landed])
    lower, upper = np.minimum(lower, points.min(0)), np.maximum(upper, points.max(0))
    units = np.where(reach > 0, reach, 1.0)
    sums = null_space((points - start) / units, _NOISE).T / units
    region = replace(Region.box(lower, upper), sums=sums, totals=sums @ start, projection=project)
    region = replace(region, has_formula=False, is_probed=True)
    blends = [a + rng.uniform(0.2, 0.8) * (b - a) for a, b in zip(points, points[::-1])]
    if any(has_moved(point, project(point), 100 * _NOISE) for point in blends):
        steps = _lattice_steps(project, list(points))
        return replace(region, shape=Shape.LATTICE if steps.any() else Shape.IRREGULAR, steps=steps)
    # The nearest point p to z has (z − p)·(q − p) ≤ 0 for every feasible q.
    for point, end in zip(tried, landed):
        slack = 100 * _NOISE * np.linalg.norm(point - end) * np.linalg.norm(points - end, axis=1).max()
        if has_moved(point, end, _NOISE) and ((points - end) @ (point - end)).max() > slack:
            return replace(region, shape=Shape.RETRACTED)
    return region


def further_points(region: Region, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Feasible points [N, K] at every distance from `point`: all coordinates moved at once, and a few at a time."""
    assert region.projection is not None
    rng, size, further = np.random.default_rng(2), len(point), []
    for length in np.geomspace(1e-2, 1e6, 50):
        for unit in (scales, np.abs(point) + 1):
            few = rng.random(size) < min(0.5, 2 / size)
            moves = rng.standard_normal(size), rng.standard_normal(size) * few, rng.random(size), -rng.random(size)
            further += [region.projection(point + length * unit * move) for move in moves]
    points = np.array(further)
    return points[np.isfinite(points).all(1)]


def contradicts(region: Region, points: np.ndarray, scales: np.ndarray) -> bool:
    """Whether any of these feasible points lies outside what was learned of the set."""
    slack = 100 * _NOISE * (np.abs(points) + scales) + 1e-12 * np.abs(points).max(1, keepdims=True)
    outside = ((points < region.lower - slack) | (points > region.upper + slack)).any()
    outside |= (np.abs(points @ region.sums.T - region.totals) > slack @ np.abs(region.sums).T).any()
    # A learned face is tilted by the rounding of the move that showed it, so its slack goes by the whole point.
    tilt = np.outer(slack.max(1), np.abs(region.rows).sum(1))
    outside |= (points @ region.rows.T - region.limits > tilt).any()
    if region.steps.any():
        whole = region.steps > 0
        multiples = (points - points[0])[:, whole] / region.steps[whole]
        outside |= (np.abs(multiples - multiples.round()) > 1e-3 + _NOISE * np.abs(multiples)).any()
    return bool(outside)
