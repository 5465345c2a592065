"""The nearest point of a polyhedron, and a proof when it is empty."""

import numpy as np
from scipy.optimize import nnls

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
