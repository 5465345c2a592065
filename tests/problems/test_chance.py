"""Chance constraints against closed forms and CVXPY."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import gdro_dist as gd

DEMAND = torch.from_numpy(np.random.default_rng(0).normal([20, 50, 5], [2, 6, 1], (1, 200, 3)))
TOTAL = DEMAND[0].sum(1).numpy()


def least_stock(level=0.9, most=None, unit=1.0):
    enough = gd.Chance(lambda stock, demand: demand.sum(1) / unit - stock.sum(), level)
    return gd.Problem(lambda stock, demand: stock.sum(), gd.Box(0, most or np.inf), convex=True, constraints=[enough])


def reserve(method, unit=1.0):
    found = gd.solve(least_stock(unit=unit), DEMAND * unit, method=method)
    assert found.status[0] == "converged" and found.slack.item() > -1e-6
    assert found.constraint_scenarios.shape[:2] == (1, 1)
    return found.decision.sum().item() - np.sort(TOTAL)[-20:].mean()


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
def test_the_reserve_is_the_closed_form(unit):
    assert reserve(gd.Nominal(), unit) == pytest.approx(0, abs=0.01)
    assert reserve(gd.W2(0.5 * unit**2), unit) == pytest.approx((3 * 0.5 / 0.1) ** 0.5, rel=0.02)


def test_kl_matches_its_dual():
    def worst(threshold):
        tail = threshold + np.maximum(TOTAL - threshold, 0) / 0.1
        return minimize_scalar(
            lambda log: np.exp(log) * (logsumexp(tail / np.exp(log), b=1 / 200) + 0.02), bounds=(-3, 9)
        ).fun

    best = minimize_scalar(worst, bounds=(TOTAL.mean(), TOTAL.max())).fun
    assert reserve(gd.KL(0.02)) + np.sort(TOTAL)[-20:].mean() == pytest.approx(best, rel=3e-4)


def test_gdro_reaches_most_of_w2s_reserve():
    assert 0.8 < reserve(gd.GDRO(0.5)) / (3 * 0.5 / 0.1) ** 0.5 < 1.1


@pytest.mark.parametrize("radius", [0.0, 1e-5])
def test_two_limits_on_a_portfolio_match_cvxpy(radius):
    rng = np.random.default_rng(1)
    returns = rng.normal(np.linspace(0.002, 0.02, 6), np.linspace(0.004, 0.06, 6), (80, 6))
    limits = {0.9: 0.03, 0.7: 0.012}
    chances = [gd.Chance(lambda w, y, most=most: -y @ w - most, level) for level, most in limits.items()]
    problem = gd.Problem(lambda w, y: -y @ w, gd.Simplex(), convex=True, constraints=chances)
    found, w = gd.solve(problem, returns[None], method=gd.W2(radius)), cp.Variable(6, nonneg=True)
    tails = [
        cp.cvar(-returns @ w, level) + (radius / (1 - level)) ** 0.5 * cp.norm(w) - most
        for level, most in limits.items()
    ]
    value = -returns.mean(0) @ w + radius**0.5 * cp.norm(w)
    best = cp.Problem(cp.Minimize(value), [cp.sum(w) == 1, *(each <= 0 for each in tails)]).solve()
    w.value = found.decision[0].numpy().clip(0)
    assert found.status[0] == "converged" and value.value == pytest.approx(best, rel=0.01)
    assert found.slack[0].tolist() == pytest.approx([-each.value for each in tails], abs=1e-4)
    assert found.certificate.lower_bound <= best + 1e-7


def test_a_limit_that_nothing_meets_gives_the_least_violation():
    found = gd.solve(least_stock(most=20), DEMAND, method=gd.Nominal())
    assert found.status[0] == "infeasible" and found.slack.item() == pytest.approx(
        60 - np.sort(TOTAL)[-20:].mean(), rel=1e-3
    )


@pytest.mark.slow
def test_calibration_takes_the_smallest_radius_that_keeps_the_level():
    torch.manual_seed(0)
    scenarios, outcomes = 20 + torch.randn(1, 20, 1).expand(5, -1, -1), torch.tensor([[18.0], [23], [20], [25], [22]])
    chosen = gd.calibrate(least_stock(0.8), scenarios, None, outcomes, method=gd.W2(), max_radius=30)
    past = gd.backtest(least_stock(0.8), scenarios, None, outcomes, method=chosen.method, track=False)
    assert (past.excess > 0).float().mean() <= 0.2 < chosen.curve["violation"][0]
    assert chosen.radius <= chosen.curve.query("violation == 0")["radius"].min()


def test_a_subclass_that_wraps_solve_keeps_its_robust_constraints():
    class Padded(gd.W2):
        def solve(self, batch):
            found = super().solve(batch)
            return dataclasses.replace(found, decision=found.decision + 1)

    enough = gd.Chance(lambda stock, demand: demand[:, 0] - stock[0], 0.8)
    least = gd.Problem(lambda stock, demand: stock[0], gd.Box(0), convex=True, constraints=[enough])
    found = gd.solve(least, np.arange(1.0, 11).reshape(1, 10, 1), method=Padded(0.8))
    assert float(found.decision) == pytest.approx(9.5 + (0.8 / 0.2) ** 0.5 + 1, abs=0.05)


@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
def test_a_method_that_ignores_the_constraints_is_judged_by_them():
    class Steady(gd.Method):
        def solve(self, batch):
            return batch.solution(torch.full_like(batch.nominal, 10.0))

    solution = gd.solve(least_stock(), DEMAND, method=Steady())
    assert solution.slack.item() == pytest.approx(30 - np.sort(TOTAL)[-20:].mean(), rel=1e-4)
    assert solution.status[0] == "infeasible"


@pytest.mark.parametrize("method", [gd.Nominal(), gd.KL(0.1), gd.GDRO(1.0)])
def test_a_stress_test_keeps_a_decision_that_breaks_a_constraint(method):
    solution = gd.stress_test(least_stock(), DEMAND, decision=[10.0, 10.0, 10.0], method=method)
    assert solution.decision.tolist() == [[10.0] * 3] and solution.status[0] != "infeasible"
    assert solution.slack.item() <= 30 - np.sort(TOTAL)[-20:].mean() + 1e-2
