import numpy as np
import pytest
from every_pair import KINDS, METHODS, solves_or_refuses

from gdro_dist.apps.navigation.problem import Navigation

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_solves_or_refuses_with_the_reason(method, kind):
    problem = Navigation(steps=150, safety_radius=4.0)
    solves_or_refuses(method, problem, lambda w: np.linalg.norm(w, axis=2) <= 0.80001, kind)
