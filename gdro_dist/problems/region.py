"""What is known of a feasible set: linear constraints, and a projection for whatever they leave out."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from gdro_dist.core.errors import InputError

Projection = Callable[[np.ndarray], np.ndarray]
ROUNDING = 1e-9  # a relative move below this is no move
_EMPTY = 1e-10  # a residual this small puts any solution 1e10 times further off than the furthest half-space


def shortest(rows: np.ndarray, limits: np.ndarray) -> np.ndarray | None:
    """The shortest z with rows @ z ≤ limits, or None if there is none.

    Least-distance programming (Lawson and Hanson, 1974): one non-negative least squares, whose residual is
    zero exactly when some mixture of the rows reads 0 ≤ −1.
    """
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    if (limits[norms == 0] < 0).any():
        return None
    rows, limits = rows[norms > 0] / norms[norms > 0, None], limits[norms > 0] / norms[norms > 0]
    unit = -limits.min(initial=0.0)
    if unit == 0:
        return np.zeros(rows.shape[1])
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    for attempt in range(2):  # a long answer is found again in its own unit, where it is accurate
        reach = np.minimum(limits / unit, 1e100)
        columns = -np.vstack([rows.T, reach]) / np.hypot(1, reach)
        residual = columns @ nnls(columns, target, maxiter=30 * sum(columns.shape))[0] - target
        size = np.linalg.norm(residual)
        if size < _EMPTY:
            return None
        if size > 1e-2 or attempt:
            break
        unit /= size
    return residual[:-1] / size**2 * unit


@dataclass(frozen=True)
class Region:
    """lower ≤ x ≤ upper, rows @ x ≤ limits, sums @ x = totals, and x = projection(x) if there is one."""

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    sums: np.ndarray
    totals: np.ndarray
    projection: Projection | None = None
    steps: np.ndarray = field(default_factory=lambda: np.zeros(0))  # 1 for a whole number, and 0 for any other
    has_formula: bool = True  # its projection is quick for a whole batch

    @property
    def is_box(self) -> bool:
        return self.projection is None and not len(self.rows) and not len(self.sums)

    @property
    def coupled(self) -> np.ndarray:
        """[K]: the coordinates that are held by more than their own bounds."""
        return np.vstack([self.rows, self.sums]).any(0) | np.full(self.rows.shape[1], self.projection is not None)

    @functools.cached_property
    def _plane(self) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis of the moves that keep the equalities, and the shortest move that mends each of them."""
        return self.directions(np.ones_like(self.lower)), np.linalg.pinv(self.sums * (self.lower < self.upper))

    @classmethod
    def box(cls, lower: np.ndarray, upper: np.ndarray) -> "Region":
        none = np.zeros((0, len(lower))), np.zeros(0)
        return cls(lower, upper, *none, *none)

    def with_rows(self, rows: np.ndarray, limits: np.ndarray) -> "Region":
        """Also rows @ x ≤ limits. A row on one coordinate becomes a bound, which is then met exactly."""
        lower, upper, single = self.lower.copy(), self.upper.copy(), np.count_nonzero(rows, axis=1) == 1
        for row, limit in zip(rows[single], limits[single]):
            column = np.flatnonzero(row)[0]
            if row[column] > 0:
                upper[column] = min(upper[column], limit / row[column])
            else:
                lower[column] = max(lower[column], limit / row[column] + 0.0)
        rest = ~single & (limits < np.inf)
        rows, limits = np.vstack([self.rows, rows[rest]]), np.append(self.limits, limits[rest])
        has_formula = self.has_formula and not rest.any()
        return replace(self, lower=lower, upper=upper, rows=rows, limits=limits, has_formula=has_formula)

    def with_sums(self, sums: np.ndarray, totals: np.ndarray) -> "Region":
        """Also sums @ x = totals."""
        sums, totals = np.vstack([self.sums, sums]), np.append(self.totals, totals)
        return replace(self, sums=sums, totals=totals, has_formula=False)

    def with_integers(self, whole: np.ndarray) -> "Region":
        """The coordinates `whole` [K] are whole numbers. `nearest` and `feasible` still mean the relaxed set."""
        if not whole.any():
            return self
        lower = np.where(whole, np.ceil(self.lower - 1e-9), self.lower)
        upper = np.where(whole, np.floor(self.upper + 1e-9), self.upper)
        if (lower > upper).any():
            raise InputError(f"No whole number lies within the bounds of entry {(lower > upper).argmax()}. Widen them.")
        return replace(self, lower=lower + 0.0, upper=upper + 0.0, steps=whole.astype(float), has_formula=False)

    def with_free(self, count: int) -> "Region":
        """With this many more coordinates, which nothing restricts."""
        free, inner, pad = np.full(count, np.inf), self.projection, ((0, 0), (0, count))
        return replace(
            self,
            lower=np.append(self.lower, -free),
            upper=np.append(self.upper, free),
            rows=np.pad(self.rows, pad),
            sums=np.pad(self.sums, pad),
            projection=inner and (lambda point: np.append(inner(point[:-count]), point[-count:])),
            steps=np.pad(self.steps, (0, count if len(self.steps) else 0)),
        )

    def pinned(self, point: np.ndarray) -> "Region":
        """The set of the other coordinates, once the whole-number ones are as in `point`."""
        whole = self.steps > 0
        lower, upper = np.where(whole, point, self.lower), np.where(whole, point, self.upper)
        # With the whole numbers moved to the right-hand side, a large coefficient of theirs drowns no other.
        rows, limits = self.rows * ~whole, self.limits - self.rows @ (point * whole)
        kept = rows.any(1) | (limits < -ROUNDING * np.abs(self.limits))
        pinned = replace(self, lower=lower, upper=upper, rows=rows[:0], limits=limits[:0], steps=np.zeros(0))
        pinned = pinned.with_rows(rows[kept], limits[kept])
        is_tie = pinned.lower - pinned.upper <= ROUNDING * np.abs(pinned.lower)
        return replace(pinned, upper=np.where(is_tie, np.maximum(pinned.upper, pinned.lower), pinned.upper))

    def excess(self, point: np.ndarray, least: float = 1e-300) -> float:
        """The largest violation of a linear constraint, as a share of its terms. No entry counts as below `least`."""
        sizes, rows = np.abs(point) + least, np.vstack([self.rows, self.sums])
        misses = np.append(self.rows @ point - self.limits, np.abs(self.sums @ point - self.totals))
        shares = misses / (np.abs(rows) @ sizes + np.abs(np.append(self.limits, self.totals))).clip(1e-300)
        return float(max(shares.max(initial=0.0), (np.maximum(self.lower - point, point - self.upper) / sizes).max()))

    def recession_cone(self) -> "Region":
        """The directions in which the linear constraints can be followed for ever."""
        lower, upper = (np.where(np.isfinite(end), 0.0, end) for end in (self.lower, self.upper))
        return Region(lower, upper, self.rows, 0 * self.limits, self.sums, 0 * self.totals)

    def directions(self, scales: np.ndarray) -> np.ndarray:
        """A basis [K, r] of the moves that keep the equalities, orthonormal in units of `scales` [K]."""
        free = np.diag(scales)[:, (scales > 0) & (self.lower < self.upper)]
        sums = self.sums @ free
        sums = sums[np.abs(sums).sum(1) > 0]
        return free @ null_space(sums / np.linalg.norm(sums, axis=1, keepdims=True), 1e-10) if len(sums) else free

    def around(self, point: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inequalities on z, with rows of unit length, for x = point + basis @ z."""
        rows = np.vstack([-basis, basis, self.rows @ basis])
        room = np.concatenate([point - self.lower, self.upper - point, self.limits - self.rows @ point])
        norms = np.linalg.norm(rows, axis=1)
        # A row that the equalities already settle is left with rounding error for a direction.
        sizes = np.linalg.norm(basis, axis=1)
        kept = np.isfinite(room) & (norms > 1e-12 * np.concatenate([sizes, sizes, np.abs(self.rows) @ sizes]))
        return rows[kept] / norms[kept, None], room[kept] / norms[kept]

    def nearest(self, point: np.ndarray) -> np.ndarray:
        """The Euclidean projection onto the linear constraints."""
        if (self.lower > self.upper).any():
            raise InputError("No decision meets all the constraints. Check their signs and their limits.")
        if not (len(self.rows) or len(self.sums)) or self.excess(point) <= 1e-15:
            return point.clip(self.lower, self.upper)
        basis, mending = self._plane
        point, size = np.where(self.lower < self.upper, point, self.lower), np.abs(point).max()
        for _ in range(3):  # each pass removes the last one's rounding, which matters where units differ widely
            point = point + mending @ (self.totals - self.sums @ point)
            rows, room = self.around(point, basis)
            if room.min(initial=0.0) >= 0:
                break
            step = shortest(rows, room)
            step = shortest(rows, room + 1e-13 * max(size, -room.min())) if step is None else step
            if step is None:
                break
            point = point + basis @ step
        size, point = max(size, np.abs(point).max()), point.clip(self.lower, self.upper)
        excess = np.append(self.rows @ point - self.limits, np.abs(self.sums @ point - self.totals))
        if (excess > 1e-8 * size * np.abs(np.vstack([self.rows, self.sums])).sum(1)).any():
            raise InputError("No decision meets all the constraints. Check their signs and their limits.")
        return point

    def feasible(self, point: np.ndarray) -> np.ndarray:
        return self.nearest(point) if self.projection is None else self.projection(point)

    def interior(self, point: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A feasible point near `point` that lies on no face or kink in particular."""
        rows, room = self.around(point, basis)
        noise = rng.standard_normal(basis.shape[1])
        for margin in (1e-2, 1e-4, 1e-7):
            step = shortest(rows, room - margin)
            if step is not None:
                inside = point + basis @ (step + 0.5 * margin * noise / (np.linalg.norm(noise) + 1e-300))
                return inside if self.projection is None else self.projection(inside)
        return (self.feasible(point + 1e-2 * basis @ noise) + self.feasible(point - 1e-2 * basis @ noise)) / 2


def has_moved(before: np.ndarray, after: np.ndarray, share: float = ROUNDING) -> bool:
    return bool(np.abs(before - after).max() > share * max(np.abs(before).max(), np.abs(after).max()))
