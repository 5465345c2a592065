"""What the cutting-plane search does where the loss is flat, undefined, tiny or far away."""

import dataclasses

import numpy as np
import pytest
import torch

import gdro_dist as gd
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.problems.region import Region
from gdro_dist.solver.cutting_plane import level, long_decisions, proof, scaling
from gdro_dist.solver.cutting_plane.cuts import Cuts
from gdro_dist.solver.cutting_plane.objective import Objective
from gdro_dist.solver.descent import Descent
from gdro_dist.solver.loop import iterate

CLOUD = torch.tensor(np.random.default_rng(0).normal(size=(1, 40, 2)))
PLANE = Region.box(np.full(2, -np.inf), np.full(2, np.inf))
SQUARE = Region.box(np.full(2, -1.0), np.full(2, 1.0))
ORIGIN = np.zeros(2)


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def square(w, y):
    return (y - w).square().sum(1)


def objective_of(loss, region=PLANE, start=(0.0, 0.0), **settings):
    adversary = FixedPoints.nominal(gd.Problem(loss, **settings).bind(None), CLOUD, None)
    return Objective(adversary, torch.tensor(start).double(), region, 1e-5)


def cuts_of(loss, region=PLANE, start=(0.0, 0.0), points=(), **settings):
    cuts = Cuts(objective_of(loss, region, start, **settings), region, 400)
    for point in points:
        cuts.add(np.array(point, float))
    return cuts


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_length_is_measured_on_the_side_where_the_loss_is_defined(side, unit):
    objective = objective_of(lambda w, y: y[:, 1] + y[:, 0] * w[0] / unit + 0 * (side * w[0]).sqrt())
    assert 1 / 4 < scaling.scales_at(objective, PLANE, ORIGIN)[0] / unit < 4


def test_a_search_that_starts_where_the_loss_is_undefined_finds_where_it_is_not():
    for edge, side in ((5e4, 1), (-300.0, -1)):
        objective = objective_of(lambda w, y, edge=edge, side=side: y[:, 0] + (side * (w - edge)).log().sum())
        point, sample = level._finite_start(objective, PLANE, ORIGIN)
        assert (side * (point - edge) > 0).all() and np.isfinite(sample.value)
    point, sample = level._finite_start(
        objective_of(lambda w, y: y[:, 0] + (w - 2).log().sum(), SQUARE), SQUARE, ORIGIN
    )
    assert point is ORIGIN and np.isnan(sample.value)


@pytest.mark.parametrize(("gaps", "slack", "is_closed"), [(0.9, 1, True), (1.1, 1, False), (9, 10, True)])
def test_a_gap_is_closed_within_its_slack(gaps, slack, is_closed):
    cuts = cuts_of(square, points=[ORIGIN])
    assert cuts.is_closed(cuts.value - gaps * cuts.gap_to_reach(), slack) == is_closed


def test_the_gap_to_reach_is_a_share_of_the_spread_or_the_value_and_never_below_rounding():
    spread, mean = float(CLOUD[0, :, 0].std(correction=0)), float(CLOUD[0, :, 0].mean())

    def gap(level, share=1.0):
        return cuts_of(lambda w, y: level + share * (y[:, 0] - mean) + w.square().sum(), points=[ORIGIN]).gap_to_reach()

    assert [gap(50), gap(-0.3), gap(0)] == pytest.approx([1e-5 * spread, 3e-6, 1e-7 * spread], rel=1e-6, abs=0)
    assert [gap(1e9), gap(50, 0)] == pytest.approx([1e-2, 5e-6], rel=1e-6, abs=0)


def test_a_point_is_nudged_inwards_by_no_more_than_its_last_digits():
    cuts, point = cuts_of(square, start=(0.0, 100.0)), np.array([0.0, 100.0])
    assert cuts.nudged(point) is point
    cuts.interior = np.array([-5.0, 200.0])
    assert (cuts.nudged(point) - point) / [1e-14, 1.1e-11] == pytest.approx([-1, 1], rel=0.01)


def test_a_cut_without_a_finite_slope_is_not_kept():
    cuts = cuts_of(lambda w, y: y[:, 0] + w[0].abs().sqrt() + w[1])
    assert cuts.add(ORIGIN).value == np.inf and cuts.is_empty
    cuts.adopt(np.ones((2, 2)), np.ones(2), np.array([[1.0, np.nan], [1.0, 2.0]]))
    assert cuts.gradients.tolist() == [[1, 2]]


def test_a_loss_that_vanishes_at_a_point_has_the_size_that_it_has_nearby():
    point = np.array([99.0, 0.0])
    assert 350 <= objective_of(lambda w, y: 7 * (w[0] - 99) + 0 * y[:, 0]).size_near(point) <= 700
    assert objective_of(lambda w, y: 0 * y @ w).size_near(point) == 1


def test_a_feasible_point_is_whole_where_it_must_be_and_within_its_rows():
    region = dataclasses.replace(Region.box(ORIGIN, np.full(2, 9.0)), rows=np.ones((1, 2)), limits=np.array([5.5]))
    mixed = dataclasses.replace(region, steps=np.array([1.0, 0.0]))
    points = np.array([[2, 3.5], [2.5, 3], [2, 3.501]])
    assert [bool(proof._is_feasible(region, point)) for point in points] == [True, True, False]
    assert [bool(proof._is_feasible(mixed, point)) for point in points] == [True, False, False]
    assert not proof._is_feasible(dataclasses.replace(region, steps=np.ones(2)), points[0])


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_program_bounds_the_cuts_in_any_unit_unless_its_window_held_it(unit):
    def loss(w, y):
        return unit * (w[0] - 2 * w[1] + 0 * y[:, 0])

    point, bound = long_decisions._lowest_cut_point(cuts_of(loss, SQUARE, points=[ORIGIN]), np.ones(2), 10.0)
    assert point.tolist() == [-1, 1] and -3 - 1e-5 < bound / unit < -3
    for lower, upper, end in (([-np.inf, -1], [1, 1], [-20, 1]), ([-1, -1], [1, np.inf], [-1, 20])):
        cuts = cuts_of(loss, Region.box(np.array(lower, float), np.array(upper, float)), points=[ORIGIN])
        point, bound = long_decisions._lowest_cut_point(cuts, np.full(2, 2.0), 10.0)
        assert point == pytest.approx(end) and bound == -np.inf


def test_a_line_search_lands_on_the_minimum_of_a_parabola():
    cuts = cuts_of(square, points=[(-3, 0)])
    long_decisions._line_search(cuts, np.array([7.0, 0.0]))
    assert cuts.point == pytest.approx([float(CLOUD[0, :, 0].mean()), 0])
    cuts = cuts_of(square, points=[(-3, 0)])
    long_decisions._line_search(cuts, np.array([-2.0, 0.0]))
    assert cuts.points.tolist() == [[-3, 0], [-2, 0]]


def descended(loss, start, budget=120):
    adversary = FixedPoints.nominal(gd.Problem(loss).bind(None), CLOUD, None)
    return iterate(Descent.begin(adversary, torch.tensor([start]).double(), PLANE, 1e-6, budget))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_descent_on_a_loss_with_no_spread_finds_its_minimum_in_any_unit(unit):
    end = descended(lambda w, y: unit * ((w[0] - 5).abs() + 1e-12 * y[:, 0]), [0.0, 0.0])
    assert end.decision[0, 0] == pytest.approx(5, abs=1e-6)


def test_descent_goes_on_while_one_entry_gathers_speed_towards_a_far_minimum():
    end = descended(lambda w, y: y[:, 0] + 1e-9 * (w[0] - 1e9).abs() + 0 * w[1], [0.0, 0.0])
    assert end.decision[0, 0] == pytest.approx(1e9, rel=1e-3)


def test_a_line_search_keeps_off_its_ends_and_gives_up_after_four_steps():
    for steep, expected in ((1, 0.02 * 0.02 ** np.arange(4)), (-1, 1 - 0.02 * 0.02 ** np.arange(4))):
        kink = 1e-9 if steep > 0 else 1 - 1e-9

        def loss(w, y, steep=steep, kink=kink):
            return 0 * y[:, 0] + (w[0] - kink).abs() + 1e3 * (steep * (w[0] - kink)).relu()

        long_decisions._line_search(cuts := cuts_of(loss, points=[ORIGIN]), np.array([1.0, 0.0]))
        assert cuts.points[2:, 0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("start", [(0.0, 0.0), (1.0, 0.0), (-1.0, 1.0)])
def test_one_program_solves_a_linear_loss_from_a_point_that_is_nudged_into_the_set(start):
    cuts = cuts_of(lambda w, y: y[:, 0] + w[0] - 2 * w[1], SQUARE, start)
    best = long_decisions.kelley_method(cuts, np.array(start))
    assert best.point.tolist() == [-1, 1] and best.converged and best.seems_convex
    assert best.lower == pytest.approx(float(CLOUD[0, :, 0].mean()) - 3, abs=1e-5) and best.lower < best.value
    inwards = (cuts.interior - start) * np.where(np.equal(start, 1), -1, 1)
    assert ((inwards >= 0.01) & (inwards <= 0.02)).all()


def test_an_open_window_grows_tenfold_while_the_best_point_lies_on_its_edge():
    cuts = cuts_of(lambda w, y: y[:, 0] + (w - 5e3).abs().sum(), start=(3.0, 3.0))
    best = long_decisions.kelley_method(cuts, np.full(2, 3.0))
    assert cuts.points[:5, 0] == pytest.approx(3 + 4 * np.array([0, 10, 110, 1110, 11110]))
    assert best.point == pytest.approx([5e3, 5e3]) and best.converged


def test_programs_that_run_out_prove_nothing():
    best = long_decisions.kelley_method(cuts_of(lambda w, y: y[:, 0] + w[0] + 0 * w[1], steps=1), ORIGIN)
    assert (best.converged, best.lower, best.is_spent) == (False, -np.inf, True)


def test_programs_withdraw_their_bound_once_a_cut_passes_above_the_best_point():
    cuts = cuts_of(lambda w, y: y[:, 0] - (w + 0.1).square().sum(), SQUARE)
    best = long_decisions.kelley_method(cuts, ORIGIN)
    assert best.point.tolist() == [1, 1]
    assert (best.converged, best.seems_convex, best.lower) == (False, False, -np.inf)


@pytest.mark.parametrize("convex", [True, False])
def test_a_smooth_search_ends_at_the_clipped_mean_and_bounds_only_a_convex_loss(convex):
    box, mean = Region.box(np.array([2.0, -9.0]), np.full(2, 9.0)), CLOUD[0].mean(0).numpy()
    best = long_decisions.limited_memory_bfgs(cuts_of(square, box, convex=convex), np.full(2, 7.0))
    assert best.point == pytest.approx([2, mean[1]], abs=1e-5) and best.converged and not best.is_spent
    assert best.lower == (pytest.approx(best.value, rel=1e-4) if convex else -np.inf)


def test_a_smooth_search_that_is_cut_short_bounds_by_its_tangent_plane():
    box, mean = Region.box(np.full(2, -90.0), np.full(2, 70.0)), CLOUD[0].mean(0).numpy()
    cuts = cuts_of(lambda w, y: (w - y.mean(0)).pow(4).sum() + y[:, 0], box, convex=True, steps=1)
    best = long_decisions.limited_memory_bfgs(cuts, np.array([60.0, -80.0]))
    slopes = 4 * (best.point - mean) ** 3
    fall = np.maximum(slopes * (best.point + 90), slopes * (best.point - 70)).sum()
    assert best.is_spent and not best.converged and best.lower == pytest.approx(best.value - fall)


def test_a_long_search_from_an_undefined_start_claims_nothing():
    def loss(w, y):
        return y[:, 0] + (w - 2).log().sum()

    for search in (long_decisions.limited_memory_bfgs, long_decisions.kelley_method):
        best = search(cuts_of(loss), ORIGIN)
        assert np.isnan(best.value) and not (best.converged or best.is_spent) and best.lower == -np.inf


def test_a_bound_is_lowered_by_as_much_as_a_cut_has_passed_above_the_best_point():
    method = level._LevelMethod(cuts := cuts_of(square, points=[ORIGIN]))
    method.lower, method.violation = cuts.value - 1e-9, cuts.gap_to_reach()
    assert method.optimum().lower == pytest.approx(cuts.value - cuts.gap_to_reach(), abs=1e-8)


def test_a_best_point_that_shares_an_entry_with_the_last_is_still_searched_thoroughly():
    cuts = cuts_of(square, points=[(5, 0)])
    cuts.rechecks = True
    assert cuts.is_closed(cuts.value)
    cuts.add(ORIGIN)
    assert cuts.is_closed(cuts.value)
