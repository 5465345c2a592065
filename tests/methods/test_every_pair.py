"""Every method, on every problem, with every kind of nominal model."""

import models
import pytest
import torch

import gdro_dist as gd
from gdro_dist.generators.sampler import draw
from gdro_dist.problems.navigation import Navigation

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.errors.Notice")
SIZE, SAMPLES = 24, 12
CONTEXTS = torch.tensor([[28.0, 30.0, 32.8, 30.0], [30.0, 28.0, 30.0, 32.8]])
PROBLEMS = {
    "newsvendor": gd.Newsvendor(9, 1),
    "capacity": gd.Newsvendor(9, 1, capacity=600),
    "own loss": gd.Problem(models.squared_error, gd.Box(0, 60), convex=True, steps=40),
    "navigation": Navigation(steps=20),
}
METHODS = {
    "nominal": gd.Nominal(samples=SAMPLES),
    "kl": gd.KL(0.3, samples=SAMPLES),
    "w2": gd.W2(0.5, samples=SAMPLES, budget=16),
    "gdro": gd.GDRO(0.5, samples=SAMPLES, budget=16),
    "gas_dro": gd.GASDRO(0.2, samples=SAMPLES, budget=16, pairs=32),
    "sinkhorn_dro": gd.SinkhornDRO(0.5, samples=SAMPLES, draws=4),
    "margin": gd.Margin(0.2, samples=SAMPLES),
}


def nominal_model(kind):
    generator = models.generator(SIZE, context=4)
    if kind == "module":
        return generator
    scenarios = draw(generator, CONTEXTS, [0, 1], 0, SAMPLES).scenarios.numpy()
    return scenarios if kind == "scenarios" else lambda context, n: scenarios[0]


@pytest.mark.parametrize("kind", ["module", "callable", "scenarios"])
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("method", METHODS)
def test_solves_or_refuses_with_the_reason(method, problem, kind):
    def solve():
        return gd.solve(PROBLEMS[problem], nominal_model(kind), CONTEXTS, method=METHODS[method])

    refusals = {
        "explicit decoder": method == "gas_dro" and kind != "module",
        "always safer": (method, problem) == ("margin", "own loss"),
    }
    for reason in filter(refusals.get, refusals):
        with pytest.raises(gd.InputError, match=reason):
            solve()
        return
    found = solve()
    assert set(found.status) <= {"converged", "budget_exhausted"} and found.scenarios.shape == (2, SAMPLES, SIZE)
    torch.testing.assert_close(
        PROBLEMS[problem].bind(CONTEXTS).project(found.decision), found.decision, atol=1e-3, rtol=0
    )
    assert (found.divergence <= METHODS[method].radii(2) + 1e-6).all()
    if method not in ("nominal", "margin"):
        assert (found.worst_case_loss >= found.nominal_loss - 1e-4).all()
