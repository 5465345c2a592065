"""Problems on which a solver is tempted to claim more than it knows."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize
from scipy.special import expit

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
RNG = np.random.default_rng


def shortfall(underage, **options):
    return gd.Problem(
        lambda w, y: (underage * (y - w).relu() + (w - y).relu()).sum(1), gd.Box(0), convex=True, **options
    )


def nominal(problem, scenarios):
    return gd.solve(problem, scenarios[None], method=gd.Nominal())


@pytest.mark.parametrize(("days", "status"), [(200, "converged"), (5, "unbounded")])
def test_short_sales_under_cvar(days, status):
    returns, weights, level = RNG(3).standard_t(4, (days, 8)) * 0.01, cp.Variable(8), cp.Variable()
    best = cp.Problem(
        cp.Minimize(level + cp.mean(cp.pos(-returns @ weights - level)) / 0.1), [cp.sum(weights) == 1]
    ).solve()
    problem = gd.Problem(lambda w, y: -y @ w, gd.Polytope(A_eq=np.ones(8), b_eq=1), convex=True)
    found = gd.solve(problem, returns[None], method=gd.CVaR(0.9))
    assert found.status == (status,) and float(found.decision.sum()) == pytest.approx(1)
    assert best == -np.inf if status == "unbounded" else float(found.worst_case_loss) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("samples", "size", "underage"), [(1, 1, 49), (6, 1, 99), (5, 3, 30), (64, 8, 9)])
def test_w2_is_over_all_laws_whoever_wrote_the_loss(samples, size, underage):
    demand = RNG(samples).normal(30, 2, (1, samples, size))
    exact = gd.solve(gd.Newsvendor(underage, 1), demand, method=gd.W2(4.0))
    for cloud in (demand, np.tile(demand, (1, 5, 1))):
        found = gd.solve(shortfall(underage, outcome_floor=0), cloud, method=gd.W2(4.0))
        assert found.status == ("converged",) and found.certificate.lower_bound <= exact.certificate.upper_bound
        assert float(found.worst_case_loss) == pytest.approx(float(exact.worst_case_loss), rel=3e-3)


def test_a_loss_that_outgrows_the_squared_distance_has_no_finite_worst_case():
    cloud = RNG(0).normal(size=(1, 16, 2))

    def cubed(**limits):
        return gd.solve(gd.Problem(lambda w, y: (y - w).abs().pow(3).sum(1), **limits), cloud, method=gd.W2(0.1))

    assert cubed().status == ("unbounded",) and cubed().decision.abs().max() < 1
    assert cubed(outcome_floor=-5, outcome_ceiling=5).status == ("converged",)


def test_w2_on_a_loss_that_is_concave_in_the_outcomes():
    """Every scenario is drawn the same share of its way to the peak."""
    cloud = RNG(0).normal(3, 1, (1, 32, 2))
    problem = gd.Problem(lambda w, y: w.square().sum() - y.square().sum(1), initial=[1.0])
    found = gd.solve(problem, cloud, method=gd.W2(9.0))
    assert float(found.worst_case_loss) == pytest.approx(-((np.square(cloud).sum(2).mean() ** 0.5 - 3) ** 2), rel=1e-2)


@pytest.mark.parametrize(("loads", "gap"), [(3, 1.5), (150, 1.0)])
def test_a_stress_test_finds_harm_where_every_sample_is_flat(loads, gap):
    cloud = RNG(1).normal(10, 1, (64, loads))
    capacity = cloud.sum(1).max() + gap * loads**0.5
    problem = gd.Problem(lambda w, y: (y.sum(1) - w[0]).relu(), initial=[0.0])
    distances, price = (capacity - cloud.sum(1)) / loads**0.5, np.geomspace(1e-3, 1e3, 20_001)[:, None]
    dual = (price[:, 0] + np.maximum(loads / (4 * price) - distances * loads**0.5, 0).mean(1)).min()
    free, generated = (
        gd.stress_test(problem, cloud[None], decision=[capacity], method=m(1.0)) for m in (gd.W2, gd.GDRO)
    )
    assert float(free.worst_case_loss) == pytest.approx(dual, rel=2e-3)
    assert 0.4 * dual < generated.worst_case_loss <= 1.01 * dual


@pytest.mark.parametrize(("least", "most"), [(15, 1e4), (40, 60), (300, np.inf)])
def test_a_minimum_order_in_a_projection_proves_nothing(least, most):
    demand = RNG(least).gamma(8, RNG(1).uniform(0.2, 2, 3) * least / 8, (60, 3))
    grid = np.r_[0, np.linspace(least, min(most, 5 * least), 4001)][:, None, None]
    best = (2 * (demand - grid).clip(0) + (grid - demand).clip(0)).mean(1).min(0).sum()
    problem = gd.Problem(
        lambda w, y: (2 * (y - w).relu() + (w - y).relu()).sum(1),
        lambda w: torch.where(w < least / 2, 0 * w, w.clamp(least, most)),
        convex=True,
    )
    found = nominal(problem, demand)
    assert found.certificate.lower_bound.isnan()
    assert found.status != ("converged",) or found.nominal_loss < 1.001 * best


@pytest.mark.parametrize("method", [gd.KL(0.2), gd.CVaR(0.5), gd.W2(0.1), gd.SinkhornDRO(0.1)])
@pytest.mark.parametrize("statistic", [torch.mean, torch.median, torch.amax])
def test_a_loss_that_mixes_scenarios_is_refused_where_probabilities_change(method, statistic):
    problem = gd.Problem(lambda w, y: (y @ w - statistic(y @ w)).square() - y @ w, gd.Box(0, 1))
    cloud = RNG(0).normal(size=(40, 3))
    assert nominal(problem, cloud).status == ("converged",)
    with pytest.raises(gd.InputError, match="part of the decision"):
        gd.solve(problem, cloud[None], method=method)


@pytest.mark.parametrize("method", [gd.Nominal(), gd.KL(0.1), gd.W2(2.0), gd.GDRO(2.0)])
def test_a_subclass_that_replaces_the_loss_loses_its_parents_proofs(method):
    class Bought(gd.Newsvendor):
        def loss(self, decision, outcomes):
            return super().loss(decision, outcomes) + 5 * decision.sum(1, keepdim=True)

    demand = RNG(0).gamma(9, 3, (1, 64, 2))
    restated = gd.Problem(lambda w, y: (9 * (y - w).relu() + (w - y).relu() + 5 * w).sum(1), gd.Box(0), outcome_floor=0)
    found, expected = (gd.solve(problem, demand, method=method) for problem in (Bought(9, 1), restated))
    assert float(found.worst_case_loss) == pytest.approx(float(expected.worst_case_loss), rel=2e-3)
    assert found.certificate.lower_bound.isnan() and found.certificate.lipschitz_bound.isnan()


def test_a_subclass_that_replaces_the_set_keeps_to_it():
    class Capped(gd.Newsvendor):
        def project(self, decision):
            return decision.clamp(0, 20)

    assert nominal(Capped(9, 1), RNG(0).gamma(9, 3, (64, 2))).decision.tolist() == [pytest.approx([20, 20])]


@pytest.mark.parametrize("width", [2, pytest.param(12, marks=pytest.mark.slow), 150])
def test_a_tanh_network_of_any_size_is_fitted(width):
    x = RNG(0).uniform(-2, 2, (100, 1))

    def loss(w, z):
        return ((z[:, :1] * w[:width] + w[width:-width]).tanh() @ w[-width:] - z[:, 1]).square()

    found = nominal(gd.Problem(loss, initial=RNG(1).normal(0, 0.5, 3 * width), steps=100), np.c_[x, np.sin(1.5 * x)])
    assert found.nominal_loss < 0.01 and found.decision.abs().max() < 1e3


def test_a_long_smooth_decision_converges_to_the_normal_equations():
    x = RNG(0).normal(size=(60, 3001)) * RNG(1).uniform(0.5, 2, 3001)
    found = nominal(
        gd.Problem(
            lambda w, z: (z[:, 1:] @ w - z[:, 0]).square() + 50 * w.square().sum(), initial=np.zeros(3000), convex=True
        ),
        x,
    )
    exact = x[:, 1:].T @ np.linalg.solve(x[:, 1:] @ x[:, 1:].T + 50 * 60 * np.eye(60), x[:, 0])
    assert found.status == ("converged",)
    np.testing.assert_allclose(found.decision[0], exact, atol=1e-3 * np.abs(exact).max())


@pytest.mark.slow
def test_a_hundred_thousand_orders():
    demand = RNG(0).gamma(8, RNG(1).uniform(0.1, 50, 100_000), (11, 100_000))
    exact = nominal(gd.Newsvendor(3, 1), demand)
    assert float(nominal(shortfall(3), demand).nominal_loss) == pytest.approx(float(exact.nominal_loss), rel=1e-4)


@pytest.mark.parametrize("hours", [40, 210])
def test_a_long_linear_schedule_is_proved(hours):
    prices, total = (
        50 + 20 * np.sin(np.arange(hours) / 4) + RNG(0).normal(0, 5, (20, hours)),
        np.tril(np.ones((hours, hours))),
    )
    stored, eye = np.c_[0.9 * total, -total], np.eye(2 * hours)
    rows, limits = (
        np.vstack([stored, -stored, eye, -eye]),
        np.r_[np.full(hours, 3), np.zeros(hours), np.ones(2 * hours), np.zeros(2 * hours)],
    )
    best = linprog(np.r_[prices.mean(0), -prices.mean(0)], rows, limits).fun
    found = nominal(
        gd.Problem(lambda x, y: y @ (x[:hours] - x[hours:]), gd.Polytope(rows, limits), convex=True), prices
    )
    assert found.status == ("converged",) and float(found.nominal_loss) == pytest.approx(best, rel=1e-5)
    assert found.certificate.lower_bound <= best


@pytest.mark.parametrize("method", [gd.W2, gd.GDRO, gd.SinkhornDRO])
def test_a_scale_of_zero_holds_a_label_fixed(method):
    x = RNG(0).normal(size=(80, 2))
    data = np.c_[x, x @ [2, -1] + RNG(1).normal(size=80) > 0]

    def loss(w, z):
        return torch.nn.functional.cross_entropy(z[:, :2] @ w, z[:, 2].long(), reduction="none")

    problem = gd.Problem(loss, initial=np.zeros((2, 2)), convex=True)
    found = gd.solve(problem, data[None], method=method(0.05, scale=[1, 1, 0]))
    assert np.array_equal(found.scenarios[0, :, 2], data[:, 2]) and found.worst_case_loss > 1.1 * found.nominal_loss
    if method is gd.W2:  # only the move along the weights matters, so the dual is a search over one length
        margins, moves = x * (2 * data[:, 2:] - 1), np.linspace(0, 6, 1201)

        def dual(v):
            worst = -np.log(expit((margins @ v[:2])[:, None] - np.hypot(*v[:2]) * moves)) - np.exp(v[2]) * moves**2
            return 0.05 * np.exp(v[2]) + worst.max(1).mean()

        assert float(found.worst_case_loss) == pytest.approx(
            minimize(dual, [1, -1, 0], method="Nelder-Mead").fun, rel=2e-3
        )


@pytest.mark.parametrize("method", [gd.W2, gd.GDRO])
def test_a_ball_in_the_covariance_moves_a_linear_loss_by_its_standard_deviation(method):
    cloud, prices = (
        RNG(0).normal(size=(200, 4)) @ RNG(1).normal(size=(4, 4)) * [1, 10, 0.1, 1],
        np.array([1, -0.2, 5, 2.0]),
    )
    problem = gd.Problem(lambda w, y: y @ w, initial=prices)
    found = gd.stress_test(problem, cloud[None], decision=prices, method=method(0.25, scale="covariance"))
    assert float(found.worst_case_loss - found.nominal_loss) == pytest.approx(0.5 * (cloud @ prices).std(), rel=0.03)


def test_a_lower_bound_on_the_wrong_side_is_shown():
    class Boastful(gd.Method):
        def solve(self, batch):
            return batch.solution(
                batch.nominal, checks={"lower_bound": torch.tensor([99.0])}, status=(gd.Status.CONVERGED,)
            )

    with pytest.warns(gd.Notice, match="above the loss"):
        found = gd.solve(gd.Newsvendor(1, 1), [[[1.0], [2.0]]], method=Boastful())
    assert found.status == ("stalled",) and float(found.certificate.lower_bound) == pytest.approx(99)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sinkhorn_dro_reports_the_divergence_that_it_has(dtype):
    demand = torch.from_numpy(RNG(0).gamma(9, 3, (4, 32, 2))).to(dtype)
    assert (
        ((used := gd.solve(gd.Newsvendor(9, 1), demand, method=gd.SinkhornDRO(2.0)).divergence) > 1.99) & (used < 2)
    ).all()
