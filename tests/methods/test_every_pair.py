import models
import pytest
from every_pair import KINDS, METHODS, solves_or_refuses

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
PROBLEMS = {
    "newsvendor": (gd.Newsvendor(9, 1), lambda w: w >= 0),
    "capacity": (gd.Newsvendor(9, 1, capacity=600), lambda w: (w.min(1) >= 0) & (w.sum(1) <= 600.001)),
    "own loss": (gd.Problem(models.squared_error, gd.Box(0, 60), convex=True), lambda w: (w >= 0) & (w <= 60)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("method", METHODS)
def test_solves_or_refuses_with_the_reason(method, problem, kind):
    solves_or_refuses(method, *PROBLEMS[problem], kind, problem != "own loss", problem == "newsvendor")
