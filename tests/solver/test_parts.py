"""The solver's parts, one at a time, against answers that are known by other means."""

import dataclasses
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import gdro_dist as gd
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.problems.region import Region, Shape
from gdro_dist.solver import checks
from gdro_dist.solver.batch import make_batch
from gdro_dist.solver.cutting_plane import survey
from gdro_dist.solver.cutting_plane.cuts import Cuts, OutOfCalls
from gdro_dist.solver.cutting_plane.frame import frame_at, frame_of_slopes
from gdro_dist.solver.cutting_plane.objective import Objective, Unbounded
from gdro_dist.solver.descent import Rprop, anneal, is_stationary, shared_mean, unless_runaway
from gdro_dist.solver.loop import Player, play

CLOUD = torch.tensor(np.random.default_rng(0).normal(size=(1, 40, 2)))
PLANE = Region.box(np.full(2, -np.inf), np.full(2, np.inf))


def objective_of(loss, region=PLANE, start=(0.0, 0.0)):
    return Objective(FixedPoints.nominal(gd.Problem(loss), CLOUD, None), torch.tensor(start).double(), region, 1e-5)


def test_each_context_plays_until_its_own_end_and_keeps_its_place():
    @dataclasses.dataclass
    class Countdown(Player):
        left: torch.Tensor
        played: torch.Tensor

        def round(self):
            self.left, self.played = self.left - 1, self.played + 1
            return self.left <= 0

        def outcome(self):
            return self

    assert play(Countdown(torch.tensor([3, 1, 4, 1, 2]), torch.zeros(5))).played.tolist() == [3, 1, 4, 1, 2]


def test_a_step_doubles_until_it_turns_round_and_then_grows_slowly():
    decision, moves = torch.zeros(1, 1).double(), []
    rprop = Rprop.begin(decision, decision + 4, torch.tensor([1.0]).double(), Region.box(np.zeros(1), np.ones(1)))
    for slope in (4, 4, 4, -4, -4, -4, -1):
        moved = rprop.advance(decision, 0 * decision + slope, torch.tensor([True]), lambda w: w)[0]
        decision, moves = moved, [*moves, float(moved - decision)]
    assert moves == [-0.25, -0.5, -1, 0.5, 0.5, 0.625, 0.625]
    assert unless_runaway(torch.tensor([[1e8], [1e10]]), torch.ones(2, 1)).tolist() == [[1e8], [1]]


def test_annealing_settles_on_a_kink_and_only_there_is_the_decision_stationary():
    def loss(decision):
        return 1 + (decision - torch.tensor([0.3, -2.0])).abs().sum(1)

    def project(decision):
        return decision.clamp(min=-1)

    start, scale = torch.zeros(1, 2), torch.ones(1, 1)
    best = anneal(loss, start, project, shared_mean, scale, 200)
    assert best.tolist() == [pytest.approx([0.3, -1], abs=1e-4)]
    assert is_stationary(loss, torch.cat([best, best + 0.02, start]), project, scale).tolist() == [True, False, False]


def test_cuts_lie_below_a_convex_loss_and_touch_it():
    cuts = Cuts(objective_of(lambda w, y: (y - w).square().sum(1)), PLANE, calls=3, convex=True)
    points = np.array([[2.0, 0.0], [0.5, 0.5], [-1.0, 3.0]])
    values = [cuts.add(point).value for point in points]
    assert values == pytest.approx([float((CLOUD - torch.tensor(point)).square().sum(2).mean()) for point in points])
    assert cuts.point.tolist() == [0.5, 0.5] and cuts.value == min(values)
    assert cuts.clearances() == pytest.approx(np.square(points - 0.5).sum(1), abs=1e-12)  # the curvature is 2
    assert cuts.planes_at(np.zeros(2)) == pytest.approx(float(CLOUD.square().sum(2).mean()) - np.square(points).sum(1))
    assert cuts.gap_to_reach() == pytest.approx(1e-5 * min(cuts.value, (CLOUD - 0.5).square().sum(2).std(correction=0)))
    with pytest.raises(OutOfCalls):
        cuts.add(np.zeros(2))
    cuts.adopt(points[:2], np.array([np.nan, -5.0]), points[:2])
    assert cuts.heights.tolist() == [*values, -5] and cuts.point.tolist() == [0.5, 0.5]


def test_a_projected_point_teaches_a_face_that_holds_the_whole_set():
    disc = dataclasses.replace(PLANE, projection=lambda point: point / max(1, np.linalg.norm(point)))
    cuts = Cuts(objective_of(lambda w, y: y @ w), disc, 3, True)
    assert not cuts.admit(np.array([0.3, 0.4]))[1] and not cuts.left_the_set
    point, has_moved = cuts.admit(np.array([3.0, 4.0]))
    assert has_moved and cuts.left_the_set and point == pytest.approx([0.6, 0.8])
    assert cuts.region.rows[0] / cuts.region.limits[0] == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-6, 1e5)])
@pytest.mark.parametrize("power", [1, 2, 4])
def test_each_direction_of_a_frame_changes_the_loss_by_about_its_spread(units, power):
    mixing = torch.tensor([[1.0, 0.9], [0.9, 1.0]]).double() * torch.tensor(units).double()
    objective, point = objective_of(lambda w, y: (y - mixing @ w).abs().pow(power).sum(1)), np.zeros(2)
    with np.errstate(all="ignore"):
        frame = frame_at(objective, PLANE, point, at := objective.sample(point))
    assert frame.unit == at.spread
    for directions in (np.diag(frame.scales), frame.basis.T):
        changes = objective.responses(np.vstack([directions, -directions])) - objective.responses(point[None])
        sizes = np.sqrt(np.square(changes).mean(1)).reshape(2, 2).max(0) / at.spread
        assert (sizes > 1 / 3).all() and (sizes < 3).all()


def test_a_frame_from_slopes_needs_a_slope_in_every_coordinate():
    box = Region.box(np.zeros(2), np.array([9.0, 1.0]))
    assert frame_of_slopes(box, np.array([[1.0, 0.5], [-4.0, 0.0]]), 2.0).scales.tolist() == [0.5, 1]
    assert frame_of_slopes(box, np.array([[1.0, 0.0]]), 2.0) is frame_of_slopes(box, np.ones((1, 2)), 0.0) is None


def test_typical_slopes_are_the_scenarios_root_mean_square():
    slopes = objective_of(lambda w, y: y @ (w * torch.tensor([1.0, 50.0]))).typical_slopes(np.zeros(2), sums=400)
    assert slopes == pytest.approx(CLOUD[0].square().mean(0).sqrt().numpy() * [1, 50], rel=0.1)


@pytest.mark.parametrize(
    ("fall", "upper", "is_endless"),
    [(lambda x: -x, np.inf, True), (lambda x: -x, 1e9, False), (lambda x: (-x).exp(), np.inf, False)]
    + [(lambda x: -(1 + x).log(), np.inf, True), (lambda x: (x - 1e11).abs(), np.inf, False)],
)
def test_a_loss_is_unbounded_only_if_its_fall_never_slackens(fall, upper, is_endless):
    region = Region.box(np.zeros(2), np.array([upper, 1.0]))
    objective = objective_of(lambda w, y: fall(w[0]) + y[:, 0], region)
    with pytest.raises(Unbounded) if is_endless else warnings.catch_warnings():
        assert objective.check_bounded(np.array([1.0, 0.0])) is None


def onto_simplex(point):
    return gd.Simplex(2.0)(torch.tensor(point)).numpy()


SETS = {
    "box": (lambda x: x.clip([-1, 0, -np.inf], [2, np.inf, 5]), [-1, 0, -np.inf], [2, np.inf, 5], 0, Shape.CONVEX),
    "simplex": (onto_simplex, [0, 0, 0], [2, 2, 2], 1, Shape.CONVEX),
    "grid": (lambda x: (2 * x).round().clip(0, 8) / 2, [0, 0, 0], [4, 4, 4], 0, Shape.LATTICE),
    "rescaled": (lambda x: x / max(1, np.abs(x).max()), [-1, -1, -1], [1, 1, 1], 0, Shape.RETRACTED),
    "shell": (lambda x: np.where(x < 0, x.clip(-2, -1), x.clip(1, 2)), [-2, -2, -2], [2, 2, 2], 0, Shape.IRREGULAR),
}


@pytest.mark.parametrize("name", SETS)
def test_a_survey_learns_a_set_from_its_projection(name):
    project, lower, upper, equalities, shape = SETS[name]
    region = survey.survey(project, start := project(np.array([0.5, 0.7, 1.0])))
    assert (region.lower, region.upper) == (pytest.approx(lower, abs=1e-6), pytest.approx(upper, abs=1e-6))
    assert (len(region.sums), region.shape, region.is_probed, region.has_formula) == (equalities, shape, True, False)
    assert region.steps.tolist() == [0.5] * 3 if name == "grid" else not region.steps.any()
    points, scales = survey.further_points(region, start, np.ones(3)), np.ones(3)
    assert not survey.contradicts(region, points, scales)
    wrong = [{"upper": start}, {"lower": start}, {"rows": np.ones((1, 3)) * [1, 0, 0], "limits": start[:1]}]
    wrong += [{"sums": np.eye(3)[:1], "totals": start[:1]}, {"steps": np.full(3, 0.7)}]
    assert all(survey.contradicts(dataclasses.replace(region, **change), points, scales) for change in wrong)


def test_a_projection_that_describes_no_set_is_refused():
    with pytest.raises(gd.InputError, match="does not describe a set"):
        survey.survey(lambda x: torch.tensor(x).softmax(0).numpy(), np.ones(3) / 3)


@pytest.mark.parametrize(("size", "is_open"), [(70, False), (410, False), (410, True)])
def test_a_long_linear_program_gets_the_optimum_and_a_bound(size, is_open):
    rng = np.random.default_rng(size)
    cloud, rows = rng.normal(size=(1, 6, size)), np.vstack([rng.random((2, size)), -np.eye(size)])
    limits = np.append([5.0, 400.0 if is_open else 6.0], np.zeros(size))
    rows, limits = (rows, limits) if is_open else (np.vstack([rows, np.eye(size)]), np.append(limits, np.ones(size)))
    found = gd.solve(gd.Problem(lambda w, y: y @ w, gd.Polytope(rows, limits), convex=True), cloud, method=gd.Nominal())
    best = linprog(cloud[0].mean(0), rows, limits, bounds=(None, None)).fun
    assert found.status == ("converged",) and float(found.worst_case_loss) == pytest.approx(best, rel=1e-5)
    assert best * (1 + 1e-4) <= found.certificate.lower_bound <= best


@pytest.mark.parametrize(
    ("loss", "hides"),
    [
        (lambda t: (t - 0.37).abs(), False),
        (lambda t: (9 * t).sin() + 1e6, False),
        (lambda t: t.float().square().double() + 64, False),
        (lambda t: t + 0.01 * (t > 0.6), True),
        (lambda t: t - 0.01 * t.detach(), True),
    ],
)
def test_a_jump_or_a_hidden_term_is_told_from_a_kink(loss, hides):
    assert checks.hides_slope(lambda places: loss(places)[:, None]) == hides


@pytest.mark.parametrize(
    ("loss", "may_be_convex", "mixes"),
    [
        (lambda w, y: (y - w).abs().sum(1), True, False),
        (lambda w, y: 1e6 + y @ w, True, False),
        (lambda w, y: -(y - w).square().sum(1), False, False),
        (lambda w, y: ((y - y.mean(0)) @ w).square(), True, True),
        (lambda w, y: (y @ w).cumsum(0), True, True),
    ],
)
def test_a_loss_is_probed_for_convexity_and_for_mixing_scenarios(loss, may_be_convex, mixes):
    arguments = gd.Problem(loss), CLOUD, torch.zeros(1, 2).double()
    assert (checks.may_be_convex(*arguments), checks.mixes_scenarios(*arguments)) == (may_be_convex, mixes)


def test_a_solution_is_audited():
    cloud = torch.tensor([[[1.0], [3.0]]]).double().expand(4, -1, -1)
    batch = make_batch(gd.Newsvendor(1, 1), from_scenarios(cloud, range(4), 0), torch.ones(4))
    decision, lower = torch.tensor([[0.0], [0.0], [0.0], [torch.nan]]).double(), torch.tensor([1.5, 2.1, 1, 1]).double()
    status = gd.Status.CONVERGED, gd.Status.CONVERGED, gd.Status.INFEASIBLE, gd.Status.CONVERGED
    with pytest.warns(gd.Notice, match="came out above the loss"):
        found = batch.solution(decision, checks={"lower_bound": lower}, status=status)
    assert found.status == ("converged", "stalled", "infeasible", "non_finite")
    assert 1.5 - 1e-12 < found.certificate.lower_bound[0] < 1.5 and found.certificate.lower_bound[2:].isnan().all()
    assert [found.nominal_loss[0], found.loss_spread[0], found.divergence[0], found.steps[0]] == [2, 1, 0, 0]
    assert found.weights[0].tolist() == [0.5, 0.5] and batch.solution(decision, cloud + 1).divergence.isnan().all()


def test_a_worst_case_is_a_lower_bound_unless_an_upper_one_is_within_a_hundredth_of_the_gain():
    found = gd.solve(gd.Newsvendor(1, 1), torch.ones(4, 2, 1), method=gd.Nominal())
    upper = dataclasses.replace(found.certificate, upper_bound=torch.tensor([30.09, 30.11, torch.nan, torch.nan]))
    losses = {"nominal_loss": torch.full((4,), 20.0), "worst_case_loss": torch.full((4,), 30.0)}
    found = dataclasses.replace(found, certificate=upper, divergence=torch.tensor([1, 1, 1, 0]), **losses)
    assert found.is_lower_bound.tolist() == [False, True, True, False] == found.to_frame()["is_lower_bound"].tolist()
    assert "20 if the model is right, and at least 30 in the worst case" in repr(found)
