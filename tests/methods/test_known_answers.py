"""Each method against something independent: CVXPY, a closed form or brute force."""

import cvxpy as cp
import models
import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import gdro_dist as gd
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.solver.batch import make_batch
from gdro_dist.transport.geomloss import geomloss_divergence

UNDER, OVER = np.array([20.0, 9.0, 4.0]), np.array([2.0, 1.0, 3.0])
NEWSVENDOR = gd.Newsvendor(UNDER, OVER)


def cvx_losses(order, demand):
    shortage = demand - np.ones((len(demand), 1)) @ cp.reshape(order, (1, 3), order="C")
    return cp.pos(shortage) @ UNDER + cp.neg(shortage) @ OVER


@pytest.mark.parametrize("capacity", [None, 120.0, 15.0])
def test_weighted_quantiles_and_capacity_match_cvxpy(capacity):
    demand, sizes = models.scenarios(1), np.array([1.0, 2.0, 0.5])
    weights = torch.from_numpy(np.random.default_rng(0).dirichlet(np.ones(64)))[None]
    problem, order = gd.Newsvendor(UNDER, OVER, capacity=capacity, sizes=sizes), cp.Variable(3, nonneg=True)
    objective = cp.Minimize(weights[0].numpy() @ cvx_losses(order, demand[0].numpy()))
    best = cp.Problem(objective, [sizes @ order <= (capacity or 1e6)]).solve()
    found = problem.best_response(demand, weights)
    assert float(problem.expected_loss(found, demand, weights)) == pytest.approx(best, rel=1e-6)
    assert found[0].numpy() @ sizes <= (capacity or 1e6) + 1e-9


@pytest.mark.parametrize(("radius", "capacity"), [(0.05, None), (0.5, None), (2.0, None), (0.5, 95.0)])
def test_kl_matches_cvxpy(radius, capacity):
    demand = models.scenarios(1)
    order, level, price, bound = (cp.Variable(3, nonneg=True), cp.Variable(), cp.Variable(nonneg=True), cp.Variable(64))
    losses = cp.Variable(64)
    constraints = [
        losses >= cvx_losses(order, demand[0].numpy()),
        cp.ExpCone(losses - level, price * np.ones(64), bound),
        cp.sum(bound) / 64 <= price,
        cp.sum(order) <= (capacity or 1e4),
    ]
    best = cp.Problem(cp.Minimize(level + radius * price), constraints).solve(solver="SCS", eps=1e-6)
    solution = gd.solve(gd.Newsvendor(UNDER, OVER, capacity=capacity), demand, method=gd.KL(radius))
    assert float(solution.worst_case_loss) == pytest.approx(best, rel=2e-3)
    assert float(solution.divergence) == pytest.approx(radius, rel=1e-4)


def test_w2_matches_its_closed_form():
    demand, radius = models.scenarios(samples=128), 2.5
    nominal = gd.solve(NEWSVENDOR, demand, method=gd.Nominal())
    robust = gd.solve(NEWSVENDOR, demand, method=gd.W2(radius))
    shift = (UNDER - OVER) * np.sqrt(radius / (UNDER @ OVER)) / 2
    np.testing.assert_allclose(robust.decision, nominal.decision.numpy() + shift)
    increase = robust.worst_case_loss - nominal.nominal_loss
    np.testing.assert_allclose(increase, np.sqrt(radius * UNDER @ OVER), rtol=2e-3)
    assert (robust.divergence <= radius).all()


@pytest.mark.parametrize("capacity", [None, 4.0])
def test_w2_at_the_floor_matches_cvxpy(capacity):
    demand, radius = np.random.default_rng(0).poisson(0.7, (1, 40, 3)).astype(float), 3.0
    order, price, worst = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True), cp.Variable((40, 3))
    floor_price, constraints = cp.Variable((40, 3), nonneg=True), [cp.sum(order) <= (capacity or 1e4)]
    for (i, j), y in np.ndenumerate(demand[0]):
        down = cp.quad_over_lin(OVER[j] - floor_price[i, j], price) / 4 + floor_price[i, j] * y
        constraints.append(worst[i, j] >= UNDER[j] * (y - order[j]) + UNDER[j] ** 2 / 4 * cp.inv_pos(price))
        constraints.append(worst[i, j] >= OVER[j] * (order[j] - y) + down)
    best = cp.Problem(cp.Minimize(radius * price + cp.sum(worst) / 40), constraints).solve()
    solution = gd.solve(gd.Newsvendor(UNDER, OVER, capacity=capacity), demand, method=gd.W2(radius))
    assert float(solution.certificate.upper_bound) == pytest.approx(best, rel=1e-3)
    assert float(solution.worst_case_loss) == pytest.approx(best, rel=1e-2)
    assert solution.scenarios.min() >= 0


def test_w2_by_the_loop_matches_the_closed_form_for_squared_error():
    demand, radius = models.scenarios(), 4.0
    solution = gd.solve(gd.Problem(models.squared_error, convex=True), demand, method=gd.W2(radius))
    exact = (demand.var(1, correction=0).sum(1).sqrt() + radius**0.5) ** 2
    np.testing.assert_allclose(solution.worst_case_loss, exact, rtol=5e-3)
    np.testing.assert_allclose(solution.decision, demand.mean(1), atol=0.1)


def test_sinkhorn_dro_matches_a_direct_minimisation_of_its_dual():
    demand, method, problem = (models.scenarios(1, 32, 1), gd.SinkhornDRO(1.5, epsilon=2.0), gd.Newsvendor(9, 1))
    points = method.smoothed(make_batch(problem, from_scenarios(demand, [0], 0), method.radii(1)))[0][0, :, :, 0]

    def worst(order):
        losses = torch.maximum(9 * (points - order), order - points)

        def dual(price):
            return float(price * 1.5 + price * 2.0 * ((losses / (price * 2.0)).logsumexp(1) - np.log(16)).mean())

        return minimize_scalar(dual, bounds=(1e-3, 100)).fun

    best = minimize_scalar(worst, bounds=(10, 70)).fun
    assert float(gd.solve(problem, demand, method=method).worst_case_loss) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("radius", [0.25, 1.0, 4.0, 25.0])
def test_a_translating_generator_matches_brute_force_and_not_w2(radius):
    problem, generator, contexts = (gd.Newsvendor(20, 2), gd.TorchGenerator(models.Translation(), 1), torch.zeros(4, 1))
    solution = gd.solve(problem, generator, contexts, method=gd.GDRO(radius, family=gd.LastLayer(), prove=True))
    free = gd.solve(problem, generator, contexts, method=gd.W2(radius))
    orders, shifts = np.linspace(15, 35, 2001), np.linspace(-1, 1, 5) * radius**0.5
    for row, cloud in enumerate(solution.nominal_scenarios[:, :, 0].numpy()):
        shortage = cloud + shifts[:, None] - orders[:, None, None]
        worst = np.maximum(20 * shortage, -2 * shortage).mean(2).max(1)
        assert float(solution.claimed("worst_case_loss")[row]) == pytest.approx(worst.min(), rel=0.01)
        assert float(solution.decision[row]) == pytest.approx(orders[worst.argmin()], abs=0.1)
        assert solution.certificate.lower_bound[row] <= worst.min() * 1.001
        assert free.worst_case_loss[row] > 1.1 * worst.min()
    assert (solution.scenarios - solution.nominal_scenarios).std(1).max() < 1e-4


def test_margin_adds_standard_deviations():
    demand = models.scenarios()
    nominal, padded = (gd.solve(NEWSVENDOR, demand, method=m) for m in (gd.Nominal(), gd.Margin(0.5)))
    np.testing.assert_allclose(padded.decision - nominal.decision, 0.5 * demand.numpy().std(1))


def test_gas_dro_spends_its_reconstruction_slack():
    solution = gd.solve(NEWSVENDOR, models.generator(), models.contexts(), method=gd.GASDRO(0.3))
    assert ((solution.divergence > 0.25) & (solution.divergence <= 0.3)).all()
    assert (solution.worst_case_loss > 1.05 * solution.nominal_loss).all()


@pytest.mark.parametrize("feasible", [gd.Simplex(60.0), gd.Ball(30.0), gd.Box(0, [20, 40, 25])])
def test_a_users_loss_on_each_feasible_set_matches_cvxpy(feasible):
    demand, point, scale = models.scenarios(1), cp.Variable(3), np.array([1.0, 3.0, 9.0])
    constraints = {
        gd.Simplex: [point >= 0, cp.sum(point) == 60],
        gd.Ball: [cp.norm(point) <= 30],
        gd.Box: [point >= 0, point <= [20, 40, 25]],
    }[type(feasible)]
    cp.Problem(cp.Minimize(scale @ cp.square(point - demand[0].numpy().mean(0))), constraints).solve()
    problem = gd.Problem(lambda w, y: (y - w).square() @ torch.from_numpy(scale), feasible)
    np.testing.assert_allclose(gd.solve(problem, demand, method=gd.Nominal()).decision[0], point.value, atol=0.02)


@pytest.mark.parametrize("keep_multiplier", [False, True])
def test_literal_algorithm_1_follows_the_printed_steps(keep_multiplier):
    """Under translation the divergence is the squared shift, so the steps can be redone in NumPy."""
    counts = {"outer_steps": 4, "dual_steps": 2, "ascent_steps": 3}
    rates = {"ascent_rate": 0.05, "dual_rate": 0.3, "decision_rate": 0.1}
    schedule = gd.Algorithm1(**counts, **rates, multiplier=0.5, keep_multiplier=keep_multiplier)
    generator, problem = gd.TorchGenerator(models.Translation().double(), 1), gd.Newsvendor(20, 2)
    method = gd.GDRO(0.01, samples=8, epsilon=0.005, schedule=schedule)
    solution = gd.solve(problem, generator, torch.zeros(1, 1), method=method)
    cloud = solution.nominal_scenarios.flatten().numpy()
    order, shift, orders, multiplier = cloud.max(), 0.0, [], 0.5

    def slope():
        return np.where(cloud + shift > order, 20, -2).mean()

    for _ in range(4):
        orders.append(order)
        multiplier, gradients = multiplier if keep_multiplier else 0.5, []
        for _ in range(2):
            for _ in range(3):
                shift += 0.05 * (slope() - multiplier * 2 * shift)
            multiplier = max(multiplier + 0.3 * (shift**2 - 0.01), 0)
            gradients.append(-slope())
        order -= 0.1 * np.mean(gradients)
    assert float(solution.decision) == pytest.approx(np.mean(orders), abs=1e-6)
    assert solution.certificate.divergence_upper <= 0.01


def test_batched_algorithm_1_is_a_plain_geomloss_loop_at_every_round():
    rates = {"ascent_rate": 0.02, "dual_rate": 0.2, "decision_rate": 0.3}
    method = gd.GDRO(
        0.5,
        epsilon=0.05,
        family=Stretch(),
        schedule=gd.Algorithm1(outer_steps=3, dual_steps=2, ascent_steps=2, **rates),
    )
    clouds, problem = (
        torch.from_numpy(np.random.default_rng(0).normal(20, [[[1]], [[4]]], (2, 12, 2))),
        gd.Newsvendor(3, 1),
    )
    found = gd.solve(problem, clouds, method=method, history=True)
    for row, cloud in enumerate(clouds):
        order, stretch = problem.best_response(cloud[None]).requires_grad_(), torch.zeros(2).double().requires_grad_()
        orders, divergences = [], []
        for _ in range(3):
            multiplier, slopes = 1.0, []
            for _ in range(2):
                for _ in range(2):
                    moved = cloud + stretch * (cloud - 19) / 4
                    value = problem.loss(order, moved[None]).mean() - multiplier * geomloss_divergence(
                        moved, cloud, 0.05
                    )
                    stretch = stretch + 0.02 * torch.autograd.grad(value, stretch)[0]
                divergence = float(
                    geomloss_divergence(moved := (cloud + stretch * (cloud - 19) / 4).detach(), cloud, 0.05)
                )
                multiplier = max(multiplier + 0.2 * (divergence - 0.5), 0)
                slopes.append(torch.autograd.grad(problem.loss(order, moved[None]).mean(), order)[0])
            orders, divergences, order = [*orders, order], [*divergences, divergence], order - 0.3 * sum(slopes) / 2
        own = found.history.query(f"context == {row} and solver == 'algorithm 1'")["divergence"]
        np.testing.assert_allclose(own, divergences, rtol=1e-4)
        torch.testing.assert_close(found.decision[row], sum(orders)[0] / 3, rtol=1e-6, atol=0)


class Stretch(gd.Family):
    def initial(self, draws):
        return {"stretch": torch.zeros_like(draws.center)}

    def generate(self, parameters, draws):
        return draws.scenarios + parameters["stretch"] * (draws.scenarios - 19) / 4


def test_algorithm_1_says_when_its_ascent_blew_up():
    schedule = gd.Algorithm1(
        outer_steps=2, dual_steps=2, ascent_steps=2, ascent_rate=3, dual_rate=0.1, decision_rate=0.1
    )
    with pytest.warns(gd.Notice, match="ascent_rate"):
        found = gd.solve(
            gd.Newsvendor(9, 1),
            torch.linspace(20, 40, 16).view(1, 16, 1),
            method=gd.GDRO(0.1, family=Stretch(), schedule=schedule),
        )
    assert found.status == ("stalled",)


@pytest.mark.parametrize("slope", [1e-15, 1e-25, 1e-35])
def test_adam_takes_no_leap_on_a_slope_whose_square_underflows(slope):
    counts = {"outer_steps": 1, "dual_steps": 1, "ascent_steps": 1}
    schedule = gd.Algorithm1(**counts, ascent_rate=0.01, dual_rate=0.1, decision_rate=0.1, optimizer="adam")
    problem = gd.Problem(lambda w, y: (w - y[:, :1]).square().sum(1) + slope * y[:, 1], gd.Box([-5.0], [5.0]))
    cloud = torch.randn(1, 8, 2, generator=torch.Generator().manual_seed(0))
    found = gd.solve(problem, cloud, method=gd.W2(1.0, schedule=schedule))
    assert found.status[0] == "budget_exhausted"
    assert (found.scenarios - cloud)[..., 0].abs().min() > 0.5  # the radius goes to the outcome that matters
