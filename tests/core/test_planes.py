import cvxpy as cp
import numpy as np
import pytest
import torch

import gdro_dist as gd
from gdro_dist.core import planes


@pytest.mark.parametrize("at_once", [0, 2**16])
@pytest.mark.parametrize("seed", range(6))
def test_a_polytope_of_separate_rows_projects_as_cvxpy_does(seed, at_once, monkeypatch):
    monkeypatch.setattr(planes, "_AT_ONCE", at_once)
    rng = np.random.default_rng(seed)
    row, plane = np.append(rng.normal(size=3), np.zeros(4)), np.concatenate([np.zeros(3), rng.normal(size=3), [0]])
    bounds = np.vstack([np.eye(7), -np.eye(7)])[rng.random(14) < 0.7]
    rows, limits = np.vstack([row, bounds]), np.append(0.2, np.ones(len(bounds)))
    points = 3 * rng.normal(size=(4, 7))
    found = gd.Polytope(rows, limits, [plane], [0.1]).nearest(torch.tensor(points))
    x = cp.Variable((4, 7))
    cp.Problem(cp.Minimize(cp.sum_squares(x - points)), [x @ rows.T <= limits[None], x @ plane == 0.1]).solve(
        "CLARABEL"
    )
    np.testing.assert_allclose(found, x.value, atol=1e-4)
