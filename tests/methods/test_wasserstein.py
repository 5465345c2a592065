"""W1, supports, and losses that are not convex, against CVXPY and a grid."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import gdro_dist as gd
from benchmarks import worst_cases

DUAL = {1: "inf", 2: 2, np.inf: 1}


def assert_solved(found, best):
    assert found.status[0] == "converged"
    assert float(found.worst_case_loss) == pytest.approx(best, rel=1e-3)
    assert not float(found.certificate.lower_bound) > best + 1e-5 * abs(best)


def worst_mean(pieces, points, radius, norm, rows=None, limits=None):
    """The dual of Mohajerin Esfahani and Kuhn for the largest of the affine `pieces`: its value and its rules."""
    price, heights, rules = cp.Variable(nonneg=True), cp.Variable(len(points)), []
    for slope, offset in pieces:
        slopes, bonus = np.ones((len(points), 1)) @ cp.reshape(slope, (1, points.shape[1]), order="C"), 0
        if rows is not None:
            weights = cp.Variable((len(points), len(rows)), nonneg=True)
            slopes, bonus = slopes - weights @ rows, cp.sum(cp.multiply(weights, limits - points @ rows.T), axis=1)
        rules += [points @ slope + offset + bonus <= heights, cp.norm(slopes, DUAL[norm], axis=1) <= price]
    return price * radius + cp.mean(heights), rules


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_w1_on_a_mean_cvar_portfolio(norm):
    returns = np.random.default_rng(1).normal(0.03 * np.arange(1, 5), 0.04 * np.arange(1, 5), (30, 4))
    w, edge = cp.Variable(4, nonneg=True), cp.Variable()
    value, rules = worst_mean([(-w, 10 * edge), (-51 * w, -40 * edge)], returns, 0.02, norm)
    best = cp.Problem(cp.Minimize(value), [*rules, cp.sum(w) == 1]).solve()
    plans = gd.Polytope(-np.eye(5)[:4], np.zeros(4), [[1, 1, 1, 1, 0]], [1])
    problem = gd.Problem(lambda w, y: 10 * w[4] - y @ w[:4] + 50 * (-y @ w[:4] - w[4]).relu(), plans, convex=True)
    assert_solved(gd.solve(problem, returns[None], method=gd.W1(0.02, norm)), best)


@pytest.mark.parametrize(("norm", "total"), [(1, None), (2, None), (np.inf, None), (1, 1500), (2, 1500)])
def test_w1_on_a_newsvendor_with_a_bounded_support(norm, total):
    demand, order = np.random.default_rng(2).uniform(100, 700, (12, 2)), cp.Variable(2)
    signs = [np.array([first, second]) for first in (5.0, -1.0) for second in (5.0, -1.0)]
    rows, limits = np.r_[np.eye(2), -np.eye(2), [[1, 1]]], np.array([900, 1000, 0, 0, total or 1e4])
    value, rules = worst_mean([(sign, -sign @ order) for sign in signs], demand, 90, norm, rows, limits)
    support = gd.Polytope(rows, limits) if total else gd.Box(0, [900, 1000])
    found = gd.solve(gd.Newsvendor(5, 1), demand[None], method=gd.W1(90, norm, support=support))
    assert_solved(found, cp.Problem(cp.Minimize(value), rules).solve())
    assert (found.scenarios.numpy() @ rows.T <= limits + 1e-6).all()


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_w1_regularises_logistic_regression(norm):
    rng, w = np.random.default_rng(3), cp.Variable(3)
    labels = np.sign((inputs := rng.normal(size=(40, 3))) @ [1, -2, 0.5] + rng.normal(size=40))
    value = cp.mean(cp.logistic(-cp.multiply(labels, inputs @ w))) + 0.05 * cp.norm(w, DUAL[norm])
    softplus = torch.nn.functional.softplus
    problem = gd.Problem(lambda w, y: softplus(-y[:, 3] * (y[:, :3] @ w)), initial=np.zeros(3), convex=True)
    found = gd.solve(problem, np.c_[inputs, labels][None], method=gd.W1(0.05, norm, scale=[1, 1, 1, 0]))
    assert_solved(found, cp.Problem(cp.Minimize(value)).solve())


@pytest.mark.parametrize("seed", range(15))
def test_worst_cases_of_awkward_losses(seed):
    assert not worst_cases.is_untrue(*worst_cases.judged(seed)[1:])


@pytest.mark.parametrize("method", [gd.W2, gd.GDRO])
def test_a_support_holds_the_worst_case(method):
    points, slope = np.random.default_rng(4).uniform(0, 1, (40, 2)), np.array([1.0, 0.5])
    moved, support = cp.Variable(points.shape), gd.Polytope([[1, 1], [1, 0]], [2.2, 1.5])
    rules = [cp.sum(moved, axis=1) <= 2.2, moved[:, 0] <= 1.5, cp.sum_squares(moved - points) <= 0.5 * 40]
    harm = cp.Problem(cp.Maximize(cp.mean((moved - points) @ slope)), rules).solve()
    found = gd.stress_test(
        gd.Problem(lambda w, y: y @ w), points[None], decision=slope, method=method(0.5, support=support)
    )
    assert found.scenarios.sum(2).max() <= 2.2 + 1e-9 and found.scenarios[..., 0].max() <= 1.5
    assert (0.995 if method is gd.W2 else 0.9) < float(found.worst_case_loss - found.nominal_loss) / harm < 1.002
    assert found.is_lower_bound.all()


def test_a_floor_that_a_scenario_crosses_is_widened_for_that_scenario_alone():
    supply, problem = np.linspace(-0.1, 1, 12).reshape(1, 12, 1), gd.Problem(lambda w, y: -y @ w, outcome_floor=0)
    with pytest.warns(gd.Notice, match="widened"):
        found = gd.stress_test(problem, supply, decision=[1.0], method=gd.W2(9.0))
    assert float(found.worst_case_loss) == pytest.approx(0.1 / 12)


def test_a_square_outgrows_w1_and_a_logarithm_has_a_pole():
    points = np.random.default_rng(5).normal(0.01, 0.05, (1, 30, 6))
    for loss, method in [(lambda w, y: (y @ w) ** 2, gd.W1(0.01)), (lambda w, y: -(1 + y @ w).log(), gd.W2(1e-4))]:
        with pytest.warns(gd.Notice):
            assert gd.solve(gd.Problem(loss, gd.Simplex(), convex=True), points, method=method).status[0] == "unbounded"
    kelly = gd.solve(gd.Problem(loss, gd.Simplex(), convex=True), points, method=gd.W2(1e-4, support=gd.Box(-0.5)))
    assert kelly.status[0] == "converged"


def test_exact_worst_cases_are_not_lower_bounds():
    for method in (gd.Nominal(), gd.KL(0.1), gd.W2(1.0)):
        assert not gd.solve(gd.Newsvendor(3, 1), np.arange(1.0, 9).reshape(1, 8, 1), method=method).is_lower_bound.any()


@pytest.mark.parametrize(("size", "threshold"), [(5, 1.5), (20, 1.5), (8, 3.0)])
def test_a_capped_loss_of_many_outcomes_is_as_bad_as_its_one_direction(size, threshold):
    points, way = np.random.default_rng(size).normal(size=(60, size)), np.full(size, size**-0.5)
    problem = gd.Problem(lambda w, y: w[0] * (y @ torch.tensor(way) - threshold).clamp(0, 0.7), initial=[1.0])
    found = gd.stress_test(problem, points[None], decision=[1.0], method=gd.W2(0.3))
    grid = np.append(np.linspace(-8, 8, 4001), points @ way)
    losses, costs = (grid - threshold).clip(0, 0.7), ((points @ way)[:, None] - grid) ** 2
    dual = min(0.3 * price + (losses - price * costs).max(1).mean() for price in np.geomspace(0.01, 10, 300))
    assert float(found.worst_case_loss) == pytest.approx(dual, rel=0.03)


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
def test_a_worst_case_that_overflows_is_unbounded():
    returns = np.random.default_rng(0).normal(0.02, 0.01, (1, 60, 3))
    found = gd.solve(gd.Problem(lambda w, y: (-y @ w).exp(), gd.Simplex(), convex=True), returns, method=gd.W1(0.01))
    assert found.status[0] == "unbounded" and found.worst_case_loss >= found.nominal_loss


def test_gdro_spreads_a_single_scenario_as_scarfs_rule_does():
    found = gd.solve(gd.Newsvendor(9, 1), np.full((1, 1, 1), 100.0), method=gd.GDRO(400.0))
    assert float(found.worst_case_loss) == pytest.approx(20 * 9**0.5, rel=0.03)


def _pinball(w, y):
    return (4 * (y - w).relu() + (w - y).relu()).sum(1)


BOUNDED_LOSSES = {
    "capped": lambda w, y: _pinball(w, y).clamp(max=12) + 0.01 * (w - 10).square().sum(),
    "bell": lambda w, y: (5 - 5 * (-(y - w).square() / 18).exp()).sum(1),
    "logarithm": lambda w, y: (y - w).square().log1p().sum(1),
}


@pytest.mark.parametrize(
    ("name", "power", "seed", "offset"),
    [("capped", 2, 6, 0), ("capped", 1, 0, 0), ("bell", 2, 2, 0), ("bell", 1, 1, 1e4), ("logarithm", 2, 0, -300)],
)
def test_a_plane_from_a_flat_stretch_does_not_hide_the_best_decision(name, power, seed, offset):
    loss, cloud = BOUNDED_LOSSES[name], torch.tensor(10 + 2 * np.random.default_rng(seed).normal(size=(24, 1)))
    grid = torch.linspace(-10, 35, 901, dtype=torch.float64)[:, None]
    costs = (cloud - grid.T).abs() ** power

    def worst_case(decision):
        losses = loss(torch.tensor([decision]), grid)
        return minimize_scalar(lambda price: float(price + (losses - price * costs).amax(1).mean()), bounds=(0, 20)).fun

    problem = gd.Problem(
        lambda w, y: loss(w - offset, y - offset), gd.Box(offset, offset + 20), initial=[offset + 11.0]
    )
    found = gd.solve(problem, cloud[None] + offset, method=gd.W2(1.0) if power == 2 else gd.W1(1.0, tolerance=0.01))
    own = worst_case(float(found.decision) - offset)
    assert own <= 1.01 * minimize_scalar(worst_case, bounds=(8, 15)).fun
    assert float(found.worst_case_loss) == pytest.approx(own, rel=0.01)


@pytest.mark.parametrize("method", [gd.W1, gd.W2, gd.GDRO])
@pytest.mark.parametrize(("name", "value"), [("scale", -1), ("scale", "x"), ("support", 2.5), ("tolerance", 0)])
def test_a_bad_setting_of_a_ball_is_refused_by_name(method, name, value):
    with pytest.raises(gd.InputError, match=name):
        method(1.0, **{name: value})
