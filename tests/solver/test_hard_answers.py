"""Answers that are wrong, or unfinished, without one step of the exact path. Each test's docstring names that step."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.Notice")


def shortfall(w, y):
    return (9 * (y - w).relu() + (w - y).relu()).sum(1)


def test_a_projection_that_rescales_ends_near_the_best_direction():
    """The descent through the map."""
    rng = np.random.default_rng(0)
    returns = rng.normal(0.05, 1, (200, 5)) * rng.uniform(0.5, 2, 5)

    def loss(w, y):
        return (y @ w) ** 2 - y @ w

    best = min(minimize(lambda w: loss(w / np.linalg.norm(w), returns).mean(), start).fun for start in np.eye(5))
    problem = gd.Problem(loss, lambda w: w / w.norm(), initial=np.ones(5) / 5)
    assert gd.solve(problem, returns[None], method=gd.Nominal()).worst_case_loss < 1.05 * best


@pytest.mark.parametrize("method", [gd.Nominal(), gd.KL(1e-12)], ids=["nominal", "kl"])
@pytest.mark.parametrize("seed", range(6))
def test_an_entropy_that_is_undefined_at_zero_gets_a_decision_just_inside(seed, method):
    """Returning the nudged point where the loss fails on the very edge, and taking no length from such an edge."""
    costs = np.random.default_rng(seed).normal([0, 1, 5, 9], 0.5, (50, 4))
    problem = gd.Problem(lambda w, y: y @ w + 0.1 * w @ w.log(), gd.Simplex(), initial=np.ones(4) / 4, convex=True)
    found, exact = gd.solve(problem, costs[None], method=method), -0.1 * logsumexp(-costs.mean(0) / 0.1)
    assert found.status == ("converged",)
    assert found.certificate.lower_bound - 1e-6 <= exact == pytest.approx(found.worst_case_loss.item(), abs=1e-5)


@pytest.mark.parametrize("size", [5, 8])
def test_a_steep_ramp_in_many_outcomes_is_as_bad_as_along_its_normal(size):
    """The leaps along an edge. The ramp lies between the steps at its two ends."""
    rng = np.random.default_rng(size)
    normal, points = rng.normal(size=size), rng.normal(size=(40, size))
    normal /= np.linalg.norm(normal)

    def share_carried_past(edge):
        costs = np.sort((edge - points @ normal).clip(0) ** 2) / len(points)
        return np.interp(0.2, np.cumsum(costs), np.arange(1, len(points) + 1)) / len(points)

    def ramp(w, y):
        return w[0] * (200 * (y @ torch.tensor(normal) - 1.495)).clamp(0, 1)

    problem = gd.Problem(ramp, gd.Box(0, 1), initial=[1.0])
    found = gd.stress_test(problem, points[None], decision=[1.0], method=gd.W2(0.2))
    assert 0.97 * share_carried_past(1.5) < found.worst_case_loss <= share_carried_past(1.495)


def test_w2_finds_the_far_side_of_many_hinges_at_once():
    """The probe along the middle of two opposite slopes."""
    demand, options = np.random.default_rng(0).normal(50, 3, (1, 30, 40)), {"decision": np.full(40, 55.0)}
    own, exact = (
        gd.stress_test(problem, demand, method=gd.W2(40.0), **options)
        for problem in (gd.Problem(shortfall, gd.Box(0), convex=True), gd.Newsvendor(9, 1))
    )
    assert own.worst_case_loss - own.nominal_loss > 0.99 * (exact.worst_case_loss - exact.nominal_loss)


@pytest.mark.parametrize("width", [1e-3, 1e-7])
def test_a_set_that_hardly_changes_the_loss_still_gets_its_minimum(width):
    """Taking the loss's unit from the set, where that is less than its spread."""
    demand = np.random.default_rng(0).uniform(20, 80, (1, 100, 4))

    def loss(w, y):
        return shortfall(w, y) + 100 * width * (w / width - 1 / 3).square().sum()

    found = gd.solve(gd.Problem(loss, gd.Box(0, width), convex=True), demand, method=gd.KL(0.1))
    assert found.decision[0].numpy() / width == pytest.approx(1 / 3 + 9 / 200, abs=0.005)


def test_an_entry_that_levels_off_is_not_taken_for_a_jump():
    """Giving such an entry no length."""
    demand = np.random.default_rng(0).normal(50, 20, (1, 101, 1))
    problem = gd.Problem(lambda w, y: (y[:, 0] - w[0]).abs() + 0.1 * (w[1].tanh() - 0.5) ** 2, initial=np.zeros(2))
    found = gd.solve(problem, demand, method=gd.Nominal())
    assert found.decision[0, 0].item() == pytest.approx(np.median(demand), abs=0.05)


def test_hundreds_of_products_under_a_ball_are_proved_or_nearly_matched():
    """The surrogate descent for the closed form. For the user's loss, Rprop and then L-BFGS-B's early stop."""
    rng = np.random.default_rng(1)
    demand = rng.gamma(4, 1, (1, 64, 500)) * 10 ** rng.uniform(0, 3, 500)
    proved = gd.solve(gd.Newsvendor(9, 1), demand, method=gd.KL(0.1))
    assert proved.status == ("converged",) and proved.certificate.lower_bound > 0.999 * proved.worst_case_loss

    own = gd.solve(gd.Problem(shortfall, gd.Box(0), convex=True), demand, method=gd.KL(0.1))
    assert own.status == ("stalled",) and own.worst_case_loss < (1 + 3e-5) * proved.worst_case_loss


def test_a_long_smooth_decision_in_a_polytope_comes_near_its_optimum():
    """The line search in Kelley's method."""
    size, rng = 402, np.random.default_rng(0)
    returns, group = rng.normal(0.02, 0.1, (30, size)), np.arange(size) % 3 == 0
    rows, limits = np.vstack([group, -np.eye(size)]), np.append(0.2, np.zeros(size))
    w = cp.Variable(size)
    optimum = cp.Problem(cp.Minimize(20 * cp.sum_squares(w) - returns.mean(0) @ w), [rows @ w <= limits, sum(w) == 1])

    feasible = gd.Polytope(A=rows, b=limits, A_eq=np.ones((1, size)), b_eq=[1])
    problem = gd.Problem(lambda w, y: 20 * w @ w - y @ w, feasible, initial=np.ones(size), convex=True, steps=120)
    found = gd.solve(problem, returns[None], method=gd.Nominal())
    assert 0 < found.certificate.lower_bound <= optimum.solve() <= found.worst_case_loss < 1.04 * optimum.value


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_a_choice_of_four_in_ten_with_pair_costs_is_the_best_one(seed):
    """Swaps in the local search, since no single step keeps the count."""
    rng = np.random.default_rng(seed)
    costs, pairs = rng.normal(size=(10, 10)), rng.normal(size=(10, 10))
    choices = map(list, itertools.combinations(range(10), 4))
    best = min(costs.mean(0)[chosen].sum() + pairs[np.ix_(chosen, chosen)].sum() for chosen in choices)

    def loss(w, y):
        return y @ w + w @ torch.tensor(pairs) @ w + 3 * w @ (1 - w)

    binary = {"A": np.vstack([-np.eye(10), np.eye(10)]), "b": np.repeat([0, 1], 10), "integer": True}
    problem = gd.Problem(loss, gd.Polytope(A_eq=np.ones((1, 10)), b_eq=[4], **binary), initial=np.zeros(10))
    assert gd.solve(problem, costs[None], method=gd.Nominal()).worst_case_loss.item() == pytest.approx(best)


@pytest.mark.parametrize("valley", [torch.square, torch.exp, lambda x: x.abs() ** 1.2, lambda x: (3 * x).cosh()])
def test_an_endless_fall_along_a_curved_valley_gets_no_bound_and_no_absurd_decision(valley):
    """The check that a point is far gone. No ray shows that these losses have no minimum."""
    problem = gd.Problem(lambda w, y: 3 * (valley(w[0]) - w[1]).relu() - w[0] + y[:, 0], initial=[0, 0], convex=True)
    found = gd.solve(problem, np.random.default_rng(0).normal(size=(1, 20, 1)), method=gd.Nominal())
    assert found.status != ("converged",) and found.certificate.lower_bound.isnan()
    assert found.decision.abs().max() < 1e10


def test_a_profit_in_a_tiny_currency_is_not_taken_for_an_endless_fall():
    demand = 1e12 * np.random.default_rng(0).uniform(1, 2, (1, 101, 1))
    problem = gd.Problem(lambda w, y: (w - 2 * torch.minimum(w, y)).sum(1), gd.Box(0), initial=[0.0], convex=True)
    found = gd.solve(problem, demand, method=gd.Nominal())
    assert found.status == ("converged",) and found.decision.item() == pytest.approx(np.median(demand), rel=0.005)


@pytest.mark.parametrize("budget", [5e9, 1e13])
def test_a_huge_budget_is_spent_on_the_best_asset(budget):
    returns = np.random.default_rng(0).normal([0.01, 0.05], 0.01, (1, 50, 2))
    feasible = gd.Polytope(A=[[1, 1], [-1, 0], [0, -1]], b=[budget, 0, 0])
    found = gd.solve(gd.Problem(lambda w, y: -y @ w, feasible, initial=[0, 0], convex=True), returns, method=gd.KL(0.1))
    assert found.status == ("converged",) and found.decision[0].numpy() / budget == pytest.approx([0, 1], abs=1e-4)


def test_a_site_that_is_best_closed_buys_no_reserve():
    """Dropping a chance constraint's margin where it is dear."""
    demand = np.random.default_rng(0).uniform(0, 10, (1, 200, 1))
    covered = gd.Chance(lambda w, y: w[0] * y[:, 0] - 1e-4 * w[1], level=0.9)
    options = {"initial": [0.5, 1], "convex": True, "constraints": [covered]}
    problem = gd.Problem(lambda w, y: w.sum() + 0 * y[:, 0], gd.Box(0, [1, 1e6]), **options)
    assert gd.solve(problem, demand, method=gd.KL(0.01)).worst_case_loss < 1e-3


def test_a_loss_with_many_far_pieces_converges_under_w2():
    """The thorough search at the best point, before a gap counts as closed."""
    rng = np.random.default_rng(11)
    points, ways = rng.normal(10, 3, (1, 30, 4)), torch.tensor(rng.normal(size=(12, 4)))

    def loss(w, y):
        return ((y - w) @ ways.T - 2 * ways.norm(dim=1)).relu().amax(1) + 0.1 * w.sum()

    w, price, lengths = cp.Variable(4), cp.Variable(pos=True), ways.norm(dim=1).numpy()
    raised = cp.reshape(-ways.numpy() @ w - 2 * lengths + lengths**2 * cp.inv_pos(4 * price), (1, 12), order="C")
    pieces = points[0] @ ways.numpy().T + np.ones((30, 1)) @ raised
    exact = cp.Problem(cp.Minimize(2 * price + cp.mean(cp.pos(cp.max(pieces, axis=1))) + 0.1 * sum(w))).solve()

    problem = gd.Problem(loss, gd.Box(0, 40), initial=np.full(4, 12.0), convex=True)
    found = gd.solve(problem, points, method=gd.W2(2.0))
    assert found.status == ("converged",) and found.worst_case_loss.item() == pytest.approx(exact, rel=1e-3)


def test_a_capped_shortage_under_w2_gets_the_best_order():
    """Leaving the tangent planes of a loss's concave part out of the price."""
    demand, grid = np.random.default_rng(0).normal(10, 3, (30, 1)), np.linspace(0, 30, 1500)
    costs = cdist(demand, grid[:, None]) ** 2

    def worst_case(order):
        losses = (9 * (grid - order)).clip(0, 30) + order
        return minimize_scalar(lambda price: 2 * price + (losses - price * costs).max(1).mean(), bounds=(0, 9)).fun

    capped = gd.Problem(lambda w, y: (9 * (y - w).relu()).clamp(max=30).sum(1) + w.sum(), gd.Box(0, 40), initial=[12.0])
    found = gd.solve(capped, demand[None], method=gd.W2(2.0))
    assert worst_case(found.decision.item()) < 1.002 * minimize_scalar(worst_case, bounds=(12, 20)).fun


def test_a_loss_with_a_wide_flat_bottom_is_proved():
    """Lengthening a step of the level method that gains nothing, but whose cut leaves the same step open."""
    points = np.concatenate([np.zeros(50), np.full(50, 900.0)]) + np.random.default_rng(0).normal(size=100)
    problem = gd.Problem(lambda w, y: (y - w).abs().sum(1), initial=[0.0], convex=True)
    found = gd.solve(problem, points[None, :, None], method=gd.Nominal())
    assert found.status == ("converged",)
    assert found.certificate.lower_bound.item() == pytest.approx(np.abs(points - 450).mean(), rel=1e-4)


FEATURES = {
    "timestamps": lambda noise: np.c_[2e7 + noise, np.ones(len(noise))],
    "powers": lambda noise: np.vander(200 + 30 * noise[:, 0], 8),
}


@pytest.mark.parametrize("name", FEATURES)
def test_a_regression_on_huge_features_is_least_squares(name):
    """The principal axes, for an offset. For a huge unit, rounding that is judged by each entry's own size."""
    rng = np.random.default_rng(21)
    features = FEATURES[name](rng.normal(size=(200, 4)))
    basis = np.linalg.qr(features / features.max(0))[0]
    labels = 20 * basis @ rng.normal(size=basis.shape[1]) + rng.normal(size=200)
    problem = gd.Problem(lambda w, y: (y[:, :-1] @ w - y[:, -1]).square(), initial=0 * features[0], convex=True)
    found = gd.solve(problem, np.c_[features, labels][None], method=gd.Nominal())
    assert found.status == ("converged",)
    assert found.worst_case_loss.item() == pytest.approx(np.mean((labels - basis @ (basis.T @ labels)) ** 2), rel=1e-4)
