"""Losses and feasible sets that are awkward, and the statuses that they get."""

import itertools

import cvxpy as cp
import models
import numpy as np
import pytest
import torch

import gdro_dist as gd

DEMAND = models.scenarios(1).numpy()


def shortfall(order, demand):
    return (9 * (demand - order).relu() + (order - demand).relu()).sum(1)


def nominal(problem, scenarios=DEMAND, **options):
    return gd.solve(problem, scenarios, method=gd.Nominal(), **options)


BEST = nominal(gd.Newsvendor(9, 1))


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e7])
@pytest.mark.parametrize("capped", [False, True])
def test_a_projection_that_is_built_from_sets(unit, capped):
    returns = np.random.default_rng(0).normal([0.2, 0.9, 1.3, 0.5], [0.5, 1.5, 3, 1], (128, 4))
    limits = gd.Polytope(np.vstack([-np.eye(4), [1, 0, 0, 1]]), [0, 0, 0, 0, 0.3], np.ones(4), 1)
    inner, weights, level = limits if capped else gd.Simplex(), cp.Variable(4, nonneg=True), cp.Variable()
    rules = [cp.sum(weights) == 1, weights[0] + weights[3] <= (0.3 if capped else 1)]
    best = cp.Problem(cp.Minimize(level + cp.mean(cp.pos(-returns @ weights - level)) / 0.1), rules).solve()
    problem = gd.Problem(
        lambda d, y: d[-1] + (-y @ d[:-1] - d[-1]).relu() / 0.1,
        lambda d: torch.cat([inner(d[:-1]), d[-1:]]),
        initial=np.zeros(5),
        convex=True,
    )
    found = nominal(problem, unit * returns[None])
    assert found.status == ("converged",) and float(found.nominal_loss) / unit == pytest.approx(best, rel=1e-4)
    assert found.certificate.lower_bound.isnan()  # probes of a projection prove nothing


def test_a_polytopes_projection_matches_cvxpy():
    rng, point = np.random.default_rng(0), cp.Variable(6)
    rows, sums, wanted = rng.normal(size=(9, 6)), rng.normal(size=(2, 6)), 5 * rng.normal(size=6)
    cp.Problem(cp.Minimize(cp.sum_squares(point - wanted)), [rows @ point <= 1, sums @ point == 0.1]).solve()
    np.testing.assert_allclose(gd.Polytope(rows, 1, sums, 0.1)(torch.tensor(wanted)), point.value, atol=1e-6)


def test_one_step_is_not_called_converged():
    assert nominal(gd.Problem(shortfall, steps=1)).status == ("budget_exhausted",)


@pytest.mark.parametrize(
    "loss",
    [
        lambda w, y: shortfall(w, y) + 1e-9 * w.sqrt().sum(),  # no finite slope at the start
        lambda w, y: shortfall(w, y) + 1e-9 * (w * w.log()).sum(),  # NaN at the start
        lambda w, y: shortfall(w.square(), y),  # a saddle at the start
        lambda w, y: shortfall(w.relu() - (-w).relu(), y),  # autograd's slope at the start is no subgradient
        lambda w, y: shortfall(w, y) @ torch.eye(len(y)),  # single-precision constants
    ],
)
def test_an_awkward_start_is_left(loss):
    found = nominal(gd.Problem(loss, gd.Box(0, 200)))
    assert found.status == ("converged",) and float(found.nominal_loss) == pytest.approx(float(BEST.nominal_loss), 1e-4)


@pytest.mark.parametrize(
    "loss",
    [
        lambda w, y: shortfall(w, y) + torch.tensor(3 * w.detach().numpy().sum()),
        lambda w, y: shortfall(w.round(), y),
        lambda w, y: shortfall(w, y) + 50 * (y > w).sum(1),
    ],
)
def test_a_hidden_slope_is_refused(loss):
    with pytest.raises(gd.InputError, match="no gradient in the decision"):
        nominal(gd.Problem(loss, gd.Box(0, 200)))


def test_outcomes_need_a_gradient_only_where_they_are_moved():
    problem = gd.Problem(lambda w, y: shortfall(w, y.round()))
    assert gd.solve(problem, DEMAND, method=gd.KL(0.1)).status == ("converged",)
    with pytest.raises(gd.InputError, match="no gradient in the outcomes"):
        gd.solve(problem, DEMAND, method=gd.W2(1.0))


def test_a_false_claim_of_convexity_gives_no_bound():
    problem = gd.Problem(lambda w, y: (y - w).abs().add(1).log().sum(1), gd.Box(0, 100), convex=True)
    with pytest.warns(gd.Notice, match="declared convex"):
        assert nominal(problem).certificate.lower_bound.isnan()


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
def test_an_unbounded_problem_says_so():
    assert nominal(gd.Problem(lambda w, y: -y @ w, convex=True, steps=30)).status == ("unbounded",)


@pytest.mark.parametrize("pack", [1, 6])
def test_whole_packs_match_enumeration(pack):
    with pytest.warns(gd.Notice, match="integer="):
        found = nominal(gd.Problem(shortfall, lambda w: (w / pack).round().clamp(0, 90) * pack))
    gaps = DEMAND[0] - pack * np.arange(91)[:, None, None]
    assert found.status == ("stalled",)
    assert found.decision[0].tolist() == (pack * np.maximum(9 * gaps, -gaps).mean(1).argmin(0)).tolist()


def test_picking_two_of_six_matches_enumeration():
    gains = np.random.default_rng(3).normal(np.arange(6) / 8, 1, (1, 40, 6))

    def loss(picked, y):
        return (y @ picked - 2).square()

    found = nominal(gd.Problem(loss, lambda w: torch.zeros_like(w).scatter(0, w.topk(2).indices, 1.0)), gains)
    best = min(np.square(gains[0][:, pair].sum(1) - 2).mean() for pair in itertools.combinations(range(6), 2))
    assert sorted(found.decision[0].tolist()) == [0, 0, 0, 0, 1, 1] and float(found.nominal_loss) == pytest.approx(best)


def test_a_map_that_is_no_projection_is_refused_and_a_sphere_claims_nothing():
    with pytest.raises(gd.InputError, match="softmax"):
        nominal(gd.Problem(shortfall, lambda w: w.softmax(0)))
    with pytest.warns(gd.Notice, match="not convex"):
        found = nominal(gd.Problem(lambda w, y: y @ w, lambda w: w / w.norm(), initial=np.ones(3)))
    assert found.status != ("converged",)
    assert float(found.nominal_loss) == pytest.approx(-np.linalg.norm(DEMAND[0].mean(0)), rel=1e-3)


@pytest.mark.parametrize("method", [gd.W2(400.0), gd.GDRO(400.0), gd.SinkhornDRO(400.0)])
def test_no_adversary_crosses_the_ceiling(method):
    top = DEMAND.max((0, 1)) + 1
    problem = gd.Problem(lambda w, y: y.sum(1) + w.square().sum(), outcome_ceiling=top)
    found = gd.solve(problem, DEMAND, method=method)
    assert (found.scenarios.numpy() <= top).all() and found.worst_case_loss > 1.1 * found.nominal_loss


@pytest.mark.parametrize("problem", [gd.Newsvendor(9, 1), gd.Problem(shortfall, convex=True, outcome_floor=0)])
@pytest.mark.parametrize(
    "method",
    [gd.Nominal(), gd.KL(0.1), gd.ChiSquare(0.3), gd.TotalVariation(0.1), gd.CVaR(0.5), gd.W2(4.0), gd.GDRO(4.0)],
)
def test_weights_equal_repeated_scenarios(problem, method):
    counts = np.arange(64) % 4
    weighted = gd.solve(problem, DEMAND, method=method, weights=counts)
    repeated = gd.solve(problem, np.repeat(DEMAND, counts, 1), method=method)
    tolerance = 3e-2 if isinstance(method, gd.GDRO) else 5e-3
    assert float(weighted.worst_case_loss) == pytest.approx(float(repeated.worst_case_loss), rel=tolerance)


def test_a_warm_start_picks_the_basin():
    wells = gd.Problem(lambda w, y: (w.square() - 1e4).square() / 1e4 + y[:, 0], initial=[90.0])
    assert [round(float(nominal(wells, start=start).decision)) for start in (None, [-80.0])] == [100, -100]


def test_a_solution_is_saved_whole(tmp_path):
    found = gd.solve(gd.Newsvendor(9, 1), models.scenarios(), method=gd.GDRO(1.0))
    found.save(tmp_path / "found")
    again = gd.Solution.load(tmp_path / "found")
    assert again.to_frame().equals(found.to_frame()) and torch.equal(again.scenarios, found.scenarios)
    assert again.to_frame()["decision_2"].tolist() == found.decision[:, 2].tolist()
    (tmp_path / "found").write_text("junk")
    with pytest.raises(gd.InputError, match="damaged"):
        gd.Solution.load(tmp_path / "found")


@pytest.mark.parametrize("level", [0.0, 10.0])
@pytest.mark.parametrize("problem", [gd.Newsvendor(9, 1), gd.Problem(shortfall, gd.Box(0), outcome_floor=0)])
def test_a_point_forecast_on_a_kink_is_attacked(level, problem):
    found = gd.solve(problem, np.full((1, 16, 1), level), method=gd.GDRO(1.0))
    # The cloud is spread by noise, so it does most of the harm of Scarf's two-point law, which no law exceeds.
    exact = gd.solve(gd.Newsvendor(9, 1), np.full((1, 16, 1), level), method=gd.W2(1.0))
    assert float(found.decision) == pytest.approx(float(exact.decision), abs=0.4)
    assert 0.8 < float(found.worst_case_loss / exact.worst_case_loss) <= 1


def test_a_problems_own_attributes_are_left_alone():
    class Shop(gd.DecisionProblem):
        convex, region = True, "north"

        @property
        def margin(self):
            return self.prise

        def loss(self, decision, outcomes):
            return (outcomes - decision[:, None]).square().sum(2)

    assert float(gd.solve(Shop(), [[[1.0], [5.0]]], method=gd.Nominal()).decision) == pytest.approx(3, abs=0.01)
    with pytest.raises(AttributeError, match="prise"):
        Shop().margin  # noqa: B018


def test_a_loss_is_called_only_inside_its_set_and_may_not_mix_scenarios():
    def recourse(stock, demand):
        assert stock.min() >= -1e-6
        return stock.sum() + 5 * (demand - stock).relu().sum(1)

    demand = np.stack([np.zeros(9), np.arange(9.0)], 1)[None]
    assert gd.solve(gd.Problem(recourse, gd.Box(0, 20), convex=True), demand, method=gd.KL(0.1)).decision[0, 0] < 1e-3

    def drawdown(weights, returns):
        return (wealth := (returns @ weights).cumsum(0)).cummax(0).values - wealth

    with pytest.raises(gd.InputError, match="depends on the others"):
        gd.solve(
            gd.Problem(drawdown, gd.Simplex()), np.random.default_rng(0).normal(size=(1, 90, 3)), method=gd.W2(0.1)
        )


def test_a_projection_may_hold_constants_of_another_precision():
    onto_the_diagonal, cloud = torch.full((2, 2), 0.5), torch.tensor([[[1.0, 2.0], [3.0, 6.0]]])
    problem = gd.Problem(lambda w, y: (w - y).square().sum(1), lambda w: onto_the_diagonal @ w)
    assert gd.solve(problem, cloud, method=gd.Nominal()).decision[0].tolist() == pytest.approx([3, 3], abs=0.01)
