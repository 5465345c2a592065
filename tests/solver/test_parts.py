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
from gdro_dist.problems.region import Region
from gdro_dist.solver import checks, probes
from gdro_dist.solver.batch import make_batch
from gdro_dist.solver.cutting_plane.cuts import Cuts, OutOfCalls
from gdro_dist.solver.cutting_plane.objective import Objective, Unbounded
from gdro_dist.solver.cutting_plane.scaling import scaling_at
from gdro_dist.solver.descent import Rprop, projected_adam, shared_mean, unless_runaway
from gdro_dist.solver.loop import IterativeSolver, iterate

CLOUD = torch.tensor(np.random.default_rng(0).normal(size=(1, 40, 2)))
PLANE = Region.box(np.full(2, -np.inf), np.full(2, np.inf))


def objective_of(loss, region=PLANE, start=(0.0, 0.0)):
    return Objective(FixedPoints.nominal(gd.Problem(loss), CLOUD, None), torch.tensor(start).double(), region, 1e-5)


def test_each_context_plays_until_its_own_end_and_keeps_its_place():
    @dataclasses.dataclass
    class Countdown(IterativeSolver):
        left: torch.Tensor
        played: torch.Tensor

        def round(self):
            self.left, self.played = self.left - 1, self.played + 1
            return self.left <= 0

        def outcome(self):
            return self

    assert iterate(Countdown(torch.tensor([3, 1, 4, 1, 2]), torch.zeros(5))).played.tolist() == [3, 1, 4, 1, 2]


def test_a_step_doubles_until_it_turns_round_and_then_grows_slowly():
    decision, moves = torch.zeros(1, 1).double(), []
    rprop = Rprop.begin(decision, decision + 4, torch.tensor([1.0]).double(), Region.box(np.zeros(1), np.ones(1)))
    for slope in (4, 4, 4, -4, -4, -4, -1):
        moved = rprop.advance(decision, 0 * decision + slope, torch.tensor([True]), lambda w: w)[0]
        decision, moves = moved, [*moves, float(moved - decision)]
    assert moves == [-0.25, -0.5, -1, 0.5, 0.5, 0.625, 0.625]
    assert unless_runaway(torch.tensor([[1e8], [1e10]]), torch.ones(2, 1)).tolist() == [[1e8], [1]]


def test_projected_adam_settles_on_a_kink():
    def loss(decision):
        return 1 + (decision - torch.tensor([0.3, -2.0])).abs().sum(1)

    def project(decision):
        return decision.clamp(min=-1)

    start, scale = torch.zeros(1, 2), torch.ones(1, 1)
    best = projected_adam(loss, start, project, shared_mean, scale, 200)
    assert best.tolist() == [pytest.approx([0.3, -1], abs=1e-4)]


def test_cuts_lie_below_a_convex_loss_and_touch_it():
    cuts = Cuts(objective_of(lambda w, y: (y - w).square().sum(1)), PLANE, calls=3)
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
    cuts = Cuts(objective_of(lambda w, y: y @ w), disc, 3)
    assert not cuts.admit(np.array([0.3, 0.4]))[1]
    point, has_moved = cuts.admit(np.array([3.0, 4.0]))
    assert has_moved and point == pytest.approx([0.6, 0.8])
    assert cuts.region.rows[0] / cuts.region.limits[0] == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-6, 1e5)])
@pytest.mark.parametrize("power", [1, 2, 4])
def test_each_direction_of_a_frame_changes_the_loss_by_about_its_spread(units, power):
    mixing = torch.tensor([[1.0, 0.9], [0.9, 1.0]]).double() * torch.tensor(units).double()
    objective, point = objective_of(lambda w, y: (y - mixing @ w).abs().pow(power).sum(1)), np.zeros(2)
    with np.errstate(all="ignore"):
        frame = scaling_at(objective, PLANE, point, at := objective.sample(point))
    assert frame.unit == at.spread
    for directions in (np.diag(frame.scales), frame.basis.T):
        changes = objective.responses(np.vstack([directions, -directions])) - objective.responses(point[None])
        sizes = np.sqrt(np.square(changes).mean(1)).reshape(2, 2).max(0) / at.spread
        assert (sizes > 1 / 3).all() and (sizes < 3).all()


def test_typical_slopes_are_the_scenarios_root_mean_square():
    oracle = objective_of(lambda w, y: y @ (w * torch.tensor([1.0, 50.0]))).oracle
    slopes = oracle.typical_slopes(torch.zeros(1, 2).double(), sums=400)[0].numpy()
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
    assert (probes.may_be_convex(*arguments), probes.mixes_scenarios(*arguments)) == (may_be_convex, mixes)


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
