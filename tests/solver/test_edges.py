"""Losses and constraints at the edge of what can be solved."""

import dataclasses

import numpy as np
import pytest
import torch

import gdro_dist as gd
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.solver import descent, probes
from gdro_dist.solver.batch import make_batch
from gdro_dist.solver.structure import Structure

CLOUD = torch.tensor(10 + 2 * np.random.default_rng(0).normal(size=(1, 20, 2)))


def square(w, y):
    return (y - w).square().sum(1)


@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
@pytest.mark.parametrize(
    ("feasible", "size"),
    [(gd.Box(0, 5), 2), (gd.Box(0, 5, integer=True), 2), (gd.Box(0, 5), 410), (gd.Polytope([[1] * 410], [9]), 410)],
)
def test_a_loss_that_is_defined_nowhere_is_never_converged(feasible, size):
    problem = gd.Problem(lambda w, y: y[:, 0] + (-1 - w.square().sum()).log(), feasible, initial=[0.0] * size, steps=8)
    assert gd.solve(problem, CLOUD, method=gd.Nominal()).status == ("non_finite",)


def test_a_constraint_that_can_only_just_be_met_is_met():
    enough = gd.Chance(lambda w, y: y[:, 0] - w[0], 0.8)
    needed = float(CLOUD[0, :, 0].topk(4).values.mean())
    problem = gd.Problem(lambda w, y: 1e4 * square(w, y), gd.Box(0, needed), convex=True, constraints=[enough])
    found = gd.solve(problem, CLOUD, method=gd.Nominal())
    assert found.status == ("converged",)
    assert found.decision[0].tolist() == pytest.approx([needed, float(CLOUD[0, :, 1].mean())], abs=0.02)
    assert found.to_frame()["slack_0"].iloc[0] == pytest.approx(0, abs=1e-3)


def test_a_loss_that_refuses_far_outcomes_still_gets_its_worst_case():
    table = torch.arange(60.0).double()

    def looked_up(w, y):  # the identity, as far as the table goes
        places = y.detach().floor().long().abs()
        return (table[places] * y.detach().sign() + (y - places * y.detach().sign()) - w).sum(1)

    found = gd.stress_test(gd.Problem(looked_up), CLOUD, decision=[0.0, 0.0], method=gd.W2(0.5))
    assert float(found.worst_case_loss - found.nominal_loss) == pytest.approx((2 * 0.5) ** 0.5, rel=1e-3)


def test_a_loss_that_refuses_infeasible_decisions_is_solved():
    table = torch.zeros(12).double()
    problem = gd.Problem(
        lambda w, y: square(w, y) + table[w.detach().sum().clamp(min=0).long()[None]],
        gd.Polytope([[1, 1]], [11]),
        convex=True,
    )
    mean = CLOUD.mean(1)[0]
    nearest = mean - (mean.sum() - 11) / 2
    assert gd.solve(problem, CLOUD, method=gd.Nominal()).decision[0].tolist() == pytest.approx(nearest, abs=1e-2)


def test_a_decision_has_run_away_once_any_entry_is_a_billion_times_its_start():
    start = torch.tensor([[0.0, -3.0]] * 3)
    ends = torch.tensor([[1.0, -3.9e9], [1.0, -4.1e9], [torch.nan, 1.0]])
    assert torch.equal(descent.unless_runaway(ends, start), torch.stack([ends[0], start[1], start[2]]))


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (0, 1e-9), (1e3, 1), (0, 1e9)])
def test_a_slight_dependence_on_other_scenarios_is_seen_in_any_unit(offset, unit):
    for share, is_mixed in ((1e-4, True), (1e-9, False)):
        problem = gd.Problem(lambda w, y, share=share: offset + unit * ((y + share * y.mean(0)) @ w)).bind(None)
        assert probes.mixes_scenarios(problem, CLOUD, torch.ones(1, 2).double()) == is_mixed


def test_where_the_loss_is_undefined_an_adversary_gains_nothing_and_has_no_slope():
    problem = gd.Problem(lambda w, y: (y - w).sqrt().sum(1)).bind(None)
    points = torch.tensor([[[[4.0], [-1.0], [0.0]]]]).double()
    adversary = FixedPoints.nominal(problem, points[0], None)
    losses, slopes = adversary.losses_and_slopes(torch.zeros(1, 1).double(), points, lambda moves: moves)
    assert losses.flatten().tolist() == [2, -np.inf, 0] and slopes.flatten().tolist() == [0.25, 0, 0]


def test_a_loss_that_ignores_the_decision_has_no_gradient_in_it():
    adversary = FixedPoints.nominal(gd.Newsvendor(1, 1).bind(None), CLOUD, None)
    adversary.losses = lambda decision, points: points.sum(2)
    harm = adversary.respond(torch.ones(1, 2).double())
    assert float(harm.value) == pytest.approx(float(CLOUD.sum(2).mean())) and harm.gradient.tolist() == [[0, 0]]


@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
@pytest.mark.parametrize("worst", [1e-8, 1e8, -1e8])
def test_a_lower_bound_may_pass_the_loss_by_rounding_alone(worst):
    batch = make_batch(gd.Newsvendor(1, 1), from_scenarios(CLOUD.expand(2, -1, -1), range(2), 0), torch.ones(2))
    rounding, worst = torch.finfo(torch.float64).eps * abs(worst), torch.full((2,), worst, dtype=torch.float64)
    lower = worst + rounding * torch.tensor([110, 170]).double()
    assert batch._checked_bound(lower, worst, (gd.Status.CONVERGED,) * 2)[1] == ("converged", "stalled")


def test_the_point_that_descent_leans_towards_is_inside_and_no_farther_than_the_starts_size():
    box, start = gd.Box(-100, [-2.0, 900.0]), torch.tensor([[-2.0, 3.0]]).double()
    adversary = FixedPoints.nominal(gd.Problem(square, box).bind(None), CLOUD, None)
    inside = descent.inner_point(adversary, start, Structure.of(adversary.problem, start).region)
    assert (inside - start)[0].tolist() == pytest.approx([-3, 4], rel=0.05)


def test_the_history_names_the_solver_of_a_reweighting():
    found = gd.solve(gd.Problem(square, convex=True), CLOUD, method=gd.KL(0.1), history=True)
    assert list(found.history["solver"][-2:]) == ["cutting planes", "result"]
    assert found.history["objective"].iloc[-2] == pytest.approx(float(found.worst_case_loss), rel=1e-6)


def test_a_solutions_generator_is_its_first_contexts_unless_another_is_named():
    def model(context, count):
        return context + np.random.standard_normal((count, 1))

    found = gd.solve(gd.Newsvendor(9, 1), model, np.array([[10.0], [50.0]]), method=gd.GDRO([1.0, 25.0]))
    asked = (((), 10.0), ((0,), 10.0), ((1,), 50.0))
    spreads = [float(found.generator(model, *row)(np.array([mean]), 2000).std()) for row, mean in asked]
    assert abs(spreads[0] - spreads[1]) < 0.2 and spreads[2] > 2 * spreads[0]


def test_one_broken_entry_of_a_decision_is_flagged_even_if_the_loss_ignores_it():
    batch = make_batch(gd.Problem(lambda w, y: (y[:, 0] - w[0]).square()), from_scenarios(CLOUD, [0], 0), torch.ones(1))
    assert batch.solution(torch.tensor([[1.0, torch.nan]]).double()).status == ("non_finite",)


def test_a_ceiling_is_made_from_each_contexts_own_radius():
    found = gd.solve(gd.Newsvendor(9, 1), CLOUD.expand(2, -1, -1), method=gd.W2([1.0, 4.0]))
    assert found.loss_moments()[2].tolist() == [1, 4]
    assert dataclasses.replace(found, radius=None).loss_moments()[2].tolist() == [0, 0]


@pytest.mark.parametrize("unit", [0.01, 100.0])
def test_w2s_whole_scenarios_lie_inside_the_ball_and_do_most_of_its_harm(unit):
    demand, radius = unit * np.random.default_rng(0).normal(size=(1, 40, 1)), 0.3 * unit**2
    problem = gd.Problem(lambda w, y: (y - w).relu().sum(1), gd.Box(0))
    found = gd.stress_test(problem, demand, decision=[2 * unit], method=gd.W2(radius))
    assert np.square(found.scenarios.numpy() - demand).mean() <= radius * (1 + 1e-9)
    assert 0.9 < (found.scenarios - 2 * unit).relu().mean() / found.worst_case_loss <= 1 + 1e-9


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_long_smooth_decision_ends_on_both_sides_of_its_box(unit):
    points = unit * np.random.default_rng(0).normal(np.linspace(-2, 2, 420), 1, (1, 20, 420))
    problem = gd.Problem(lambda w, y: (y - w).square().sum(1), gd.Box(-unit, unit), convex=True, steps=12)
    found = gd.solve(problem, points, method=gd.Nominal())
    assert found.status == ("converged",)
    assert found.decision[0].numpy() / unit == pytest.approx((points[0].mean(0) / unit).clip(-1, 1), abs=0.01)


def test_a_loss_that_mixes_scenarios_is_refused_beside_a_chance_constraint():
    enough = gd.Chance(lambda w, y: y[:, 0] - w[0], 0.8)
    problem = gd.Problem(lambda w, y: w[0] * (y[:, 0] - y[:, 0].mean()) ** 2, gd.Box(0), constraints=[enough])
    with pytest.raises(gd.InputError, match="depends on the others"):
        gd.solve(problem, np.random.default_rng(0).normal(size=(1, 60, 1)), method=gd.Nominal())
