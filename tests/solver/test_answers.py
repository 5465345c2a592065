"""A small problem down each path of the solver. Only the answers are tested, and never the steps that led to them."""

import numpy as np
import pytest
import torch

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")


def pinball(w, y):
    return (4 * (y - w).relu() + (w - y).relu()).sum(1)


def square(w, y):
    return (y - w).square().sum(1)


def shortfall(w, y):
    return (10 - y @ w).relu() - 0.1 * (y @ w)


def soft(w, y):
    return (5 * torch.nn.functional.softplus(y - w) + w - y).sum(1)


def bell(w, y):
    return (5 - 5 * (-(y - w).square() / 18).exp()).sum(1)


BUDGET = {"A": np.vstack([[1, 2, 1], -np.eye(3)]), "b": [41, 0, 0, 0]}
# Each has its loss, its set, the size of an outcome, and the problem's other settings.
PROBLEMS = {
    "pinball": (pinball, gd.Box(0), 3, {"convex": True, "outcome_floor": 4}),
    "open": (square, gd.Box(), 4, {}),
    "simplex": (shortfall, gd.Simplex(), 5, {"convex": True}),
    "ball": (square, gd.Ball(5.0), 3, {"convex": True}),
    "polytope": (soft, gd.Polytope(**BUDGET), 3, {"convex": True}),
    "whole": (pinball, gd.Polytope(**BUDGET, integer=True), 3, {"convex": True}),
    "mixed": (square, gd.Polytope(**BUDGET, integer=[1, 1, 0]), 3, {}),
    "bell": (bell, gd.Box(0, 20), 2, {"initial": [9.0, 11.0]}),
    "long": (square, gd.Box(0, 10), 410, {"convex": True}),
}
METHODS = {
    "nominal": (gd.Nominal(), list(PROBLEMS)),
    "kl": (gd.KL(0.2), ["pinball", "mixed", "bell"]),
    "cvar": (gd.CVaR(0.5), ["simplex", "whole"]),
    "w2": (gd.W2(1.0), ["pinball", "open", "simplex"]),
    "w1": (gd.W1(0.5, tolerance=0.01), ["simplex"]),
    "gdro": (gd.GDRO(1.0), ["pinball", "open", "simplex", "ball", "polytope", "whole", "bell"]),
    "affine": (gd.GDRO(1.0, family=gd.Affine()), ["pinball", "simplex"]),
    "turned": (gd.GDRO(0.2, scale="covariance"), ["polytope"]),
}
PAIRS = [(method, name) for method, (_, names) in METHODS.items() for name in names]


def posed(name, unit=1.0):
    loss, feasible, size, settings = PROBLEMS[name]
    cloud = 10 + 2 * torch.tensor(np.random.default_rng(0).normal(size=(1, 40, size)))
    return gd.Problem(lambda w, y: unit * loss(w, y), feasible, **settings), cloud


@pytest.mark.parametrize(("method", "name"), PAIRS)
def test_the_answer_is_feasible_and_no_neighbour_does_better(method, name):
    (problem, cloud), chosen, (loss, feasible, *_) = posed(name), METHODS[method][0], PROBLEMS[name]
    found = gd.solve(problem, cloud, method=chosen)
    assert found.status == ("converged",) and not found.certificate.lower_bound > found.worst_case_loss
    torch.testing.assert_close(feasible(found.decision), found.decision, atol=1e-6, rtol=0)
    assert float(found.nominal_loss) == pytest.approx(float(loss(found.decision[0], cloud[0]).mean()))

    noise = torch.tensor(np.random.default_rng(1).normal(size=(6, found.decision.shape[1])))
    neighbours = feasible(found.decision + noise * torch.tensor([[0.1], [0.3], [1.0]]).repeat(2, 1))
    attacked = gd.stress_test(problem, cloud.expand(6, -1, -1), decision=neighbours, method=chosen)
    allowed = 0.05 * (found.worst_case_loss - found.nominal_loss) + 1e-4 * found.loss_spread
    assert (attacked.worst_case_loss > found.worst_case_loss - allowed).all()


@pytest.mark.parametrize(("method", "name"), PAIRS)
def test_the_unit_of_the_loss_changes_no_answer(method, name):
    plain = gd.solve(*posed(name), method=METHODS[method][0])
    for unit in (2.0**-40, 2.0**40):
        found = gd.solve(*posed(name, unit), method=METHODS[method][0])
        assert found.status == plain.status
        assert float(found.worst_case_loss) / unit == pytest.approx(float(plain.worst_case_loss), rel=1e-3)
