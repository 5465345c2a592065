"""The batched lead to each context's optimum, W1's closed dual, and the steps that rescue a search."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import gdro_dist as gd
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.adversaries.lipschitz import LipschitzOracle
from gdro_dist.adversaries.wasserstein import WassersteinOracle
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.problems.region import shortest
from gdro_dist.solver.dilation import SpaceDilation
from gdro_dist.solver.loop import iterate
from gdro_dist.solver.structure import Structure

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(3, 30, 4)) @ (np.eye(4) + 0.8)
TABLE = np.concatenate([FEATURES, FEATURES @ [[1], [-2], [0.5], [0]] + RNG.normal(size=(3, 30, 1))], 2)
SETS = {
    "free": (gd.Box(), lambda w: []),
    "box": (gd.Box(-1, 0.7), lambda w: [w >= -1, w <= 0.7]),
    "ball": (gd.Ball(1.0), lambda w: [cp.norm(w) <= 1]),
    "simplex": (gd.Simplex(), lambda w: [w >= 0, cp.sum(w) == 1]),
}


def least_deviation(rows, rules, ridge=0.0):
    w = cp.Variable(4)
    return cp.Problem(cp.Minimize(cp.mean(cp.abs(rows[:, :4] @ w - rows[:, 4])) + ridge * cp.norm(w)), rules(w)).solve()


def deviation(w, y):
    return (y[:, :4] @ w - y[:, 4]).abs()


def dilated(loss, feasible):
    problem = gd.Problem(loss, feasible).bind(None)
    law, start = FixedPoints.nominal(problem, torch.tensor(TABLE), None), problem.project(torch.zeros(3, 4).double())
    end = iterate(SpaceDilation.begin(law, start, Structure.of(problem, start).region, 1e-6))
    return end, law.value(end.decision).numpy()


@pytest.mark.parametrize("name", SETS)
def test_space_dilation_alone_reaches_the_optimum_of_a_kinked_loss(name):
    feasible, rules = SETS[name]
    assert dilated(deviation, feasible)[1] == pytest.approx([least_deviation(rows, rules) for rows in TABLE], rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_space_dilation_needs_no_units_and_its_cuts_bound_the_optimum(unit):
    units = torch.tensor([1e-3, 1, 1e3, 1]).double()
    end, values = dilated(lambda w, y: unit * deviation(w * units, y), gd.Box())
    for row, rows in enumerate(TABLE):
        assert values[row] / unit == pytest.approx(least_deviation(rows, lambda w: []), rel=1e-4)
        is_made = end.values[row].isfinite()
        slopes = end.gradients[row, is_made]
        planes = end.values[row, is_made] + ((end.decision[row] - end.origins[row, is_made]) * slopes).sum(1)
        assert shortest((slopes / units).numpy(), (0.999 * values[row] - planes).numpy()) is None


def test_space_dilation_backs_away_from_where_the_loss_is_undefined():
    end = dilated(lambda w, y: (-(0.01 - w).log() - 300 * w).sum() + 50 * y[:, 0], gd.Box())[0]
    assert end.decision.numpy() == pytest.approx(np.full((3, 4), 0.01 - 1 / 300), abs=3e-5)


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
def test_w1s_dual_adds_the_steepest_slope_of_any_piece(norm, dual):
    def pinball(w, y):
        return torch.maximum(0.9 * (y @ w - 1), -0.1 * (y @ w - 1))

    weights = torch.tensor(np.append(0, np.full(29, 1 / 29))).expand(3, -1)
    draws = from_scenarios(torch.tensor(FEATURES), range(3), 0, weights=weights)
    radius, decision = torch.tensor([0.1, 0.2, 0.3]).double(), torch.tensor([[1.0, -2, 0.5, 3]] * 3).double()
    whole = WassersteinOracle.around(problem := gd.Problem(pinball).bind(None), draws, radius, norm, 1)
    assert LipschitzOracle.suits(whole)
    gain = LipschitzOracle.like(whole).value(decision) - problem.expected_loss(decision, draws.scenarios, weights)
    assert gain.numpy() == pytest.approx(0.9 * np.linalg.norm(decision[0], dual) * radius.numpy(), rel=1e-4)


def test_w1_on_a_batch_of_tables_is_the_regularised_regression():
    problem = gd.Problem(deviation, initial=np.zeros(4), convex=True)
    found = gd.solve(problem, TABLE, method=gd.W1(0.3, scale=[1, 1, 1, 1, 0]))
    best = np.array([least_deviation(rows, lambda w: [], ridge=0.3) for rows in TABLE])
    assert found.status == ("converged",) * 3 and found.worst_case_loss.numpy() == pytest.approx(best, rel=2e-4)
    assert (found.certificate.lower_bound.numpy() <= best + 1e-7).all()
    assert found.certificate.lower_bound.numpy() == pytest.approx(best, rel=3e-4)


def test_w1_finds_the_one_scenario_whose_fixed_label_makes_it_steep():
    table = np.stack([RNG.normal(size=3000), np.ones(3000)], 1)
    table[-1, 1] = 50

    def loss(w, y):
        return y[:, 1] * (y[:, 0] * w[0]).abs() - 30 * w[0] + w[0] ** 2

    found = gd.solve(gd.Problem(loss, initial=[0.0], convex=True), table[None], method=gd.W1(0.2, scale=[1, 0]))
    slope = 30 - np.abs(table.prod(1)).mean() - 0.2 * 50
    assert found.status == ("converged",) and float(found.decision) == pytest.approx(slope / 2, rel=0.01)


@pytest.mark.parametrize("method", [gd.W1(1.0, support=gd.Box(0, 90)), gd.W2(9.0)], ids=["W1", "W2"])
def test_a_decision_that_settled_on_a_sampler_is_as_good_as_the_proved_one(method):
    def model(context, count):
        return np.random.gamma(20, context, (count, 3))

    problem = gd.Problem(lambda w, y: torch.maximum(4 * (y - w), w - y).sum(1), gd.Box(0), convex=True)
    found = gd.solve(problem, model, np.array([[1.0], [2.0]]), method=method)
    proved = gd.solve(problem, found.nominal_scenarios, method=method)
    attacked = gd.stress_test(problem, found.nominal_scenarios, decision=found.decision, method=method)
    gain = proved.worst_case_loss - proved.nominal_loss
    assert found.status == proved.status == ("converged",) * 2
    assert ((attacked.worst_case_loss - proved.certificate.lower_bound) / gain < 0.03).all()
    assert found.claimed("worst_case_loss") == pytest.approx(attacked.worst_case_loss, rel=5e-3)


def test_a_riskless_decision_on_a_simplex_gains_nothing_from_rounding():
    shares = torch.tensor(RNG.dirichlet([3, 3, 3], (1, 200))).float()
    problem, method = gd.Problem(lambda w, y: -(y @ w)), gd.W2(0.01, support=gd.Simplex())
    found = gd.stress_test(problem, lambda context, count: shares[0, :count], decision=[1.0] * 3, method=method)
    assert float(found.worst_case_loss) == pytest.approx(-1, abs=2e-6)


def test_algorithm_1_ends_alike_with_either_backend():
    cloud = torch.tensor(RNG.normal(20, 4, (2, 16, 1)))
    counts = {"outer_steps": 3, "dual_steps": 2, "ascent_steps": 3}
    rates = {"ascent_rate": 0.01, "dual_rate": 0.1, "decision_rate": 0.1}
    ours, theirs = (
        gd.solve(
            gd.Newsvendor(9, 1), cloud, method=gd.GDRO(1.0, schedule=gd.Algorithm1(**counts, **rates, backend=name))
        )
        for name in ("batched", "geomloss")
    )
    assert (ours.worst_case_loss > ours.nominal_loss + 0.1).all()
    assert ours.scenarios.numpy() == pytest.approx(theirs.scenarios.numpy(), abs=0.01)
    with pytest.raises(gd.InputError, match="'batched' or 'geomloss'"):
        gd.Algorithm1(**counts, **rates, backend="pot")
