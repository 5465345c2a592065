"""Tracking, shaped balls, `calibrate` and `backtest`, against laws that are known."""

import numpy as np
import pytest
import torch
from scipy import stats

import gdro_dist as gd

PROBLEM, COUNT = gd.Newsvendor(9, 1), 240
CONTEXTS = np.zeros((COUNT, 1))


def model(context, n):
    return 50 + 2 * np.random.standard_normal((n, 2))


def world(mean=50.0, spread=2.0, seed=0):
    return mean + spread * np.random.default_rng(seed).standard_normal((COUNT, 2))


@pytest.mark.parametrize(("mean", "spread"), [(56, 2), (50, 5), (45, 1)])
def test_tracking_finds_the_true_quantile(mean, spread):
    past = gd.backtest(PROBLEM, model, CONTEXTS, world(mean, spread), method=gd.Nominal())
    assert float(past.decision[-80:].mean()) == pytest.approx(stats.norm.ppf(0.9, mean, spread), abs=0.3 * spread)


def test_tracking_costs_a_right_model_next_to_nothing():
    costs = [gd.backtest(PROBLEM, model, CONTEXTS, world(), method=gd.Nominal(), track=t).cost.mean() for t in (1, 0)]
    assert costs[0] < 1.02 * costs[1]


@pytest.mark.parametrize("delay", [0, 3])
def test_no_decision_reads_an_outcome_before_it_is_known(delay):
    calm = world(55)
    changed = np.where(np.arange(COUNT)[:, None] < 100, calm, calm + 30)
    first, second = (gd.backtest(PROBLEM, model, CONTEXTS, y, method=gd.W2(1.0), delay=delay) for y in (calm, changed))
    assert int((first.decision != second.decision).any(1).nonzero()[0]) == 101 + delay


@pytest.mark.parametrize("family", [gd.Weights(), gd.LatentShift(), gd.Affine(), gd.Residual()], ids=repr)
def test_every_family_starts_from_the_tracked_cloud(family):
    import models

    method = gd.GDRO(0.5, family=family, samples=32)
    past = gd.backtest(PROBLEM, models.generator(), torch.zeros(16, 2), np.full((16, 3), 45.0), method=method)
    assert past.solution.nominal_scenarios[-1].mean() > 36 and (past.solution.divergence <= 0.5).all()
    assert (past.solution.worst_case_loss > past.solution.nominal_loss + 1).all()


def test_calibration_finds_the_radius_that_makes_up_a_bias():
    # W2 adds (9 − 1) √ρ / (2 √18) to each order, and the world is 3 above the model.
    chosen = gd.calibrate(PROBLEM, model, CONTEXTS, world(53), method=gd.W2(), max_radius=40)
    assert 8 * chosen.radius**0.5 / (2 * 18**0.5) == pytest.approx(3, abs=0.6)
    assert gd.calibrate(PROBLEM, model, CONTEXTS, world(), method=gd.W2(sampling="random", samples=512)).radius == 0


def test_a_radius_for_coverage_covers_new_outcomes_about_as_often_as_stated():
    cloud, covered = stats.norm.ppf((np.arange(64) + 0.5) / 64, 50, 2)[:, None], []
    scenarios, truth = np.tile(cloud, (60, 1, 1)), np.random.default_rng(99).normal(50, 4, 200_000)
    for seed in range(25):
        outcomes = np.random.default_rng(seed).normal(50, 4, (60, 1))
        chosen = gd.calibrate(PROBLEM, scenarios, None, outcomes, method=gd.W2(), objective="coverage", max_radius=40)
        found = gd.solve(PROBLEM, scenarios[:1], method=chosen.method)
        short = truth - float(found.decision)
        covered.append(float(found.worst_case_loss) >= np.maximum(9 * short, -short).mean())
        assert chosen.radius < 20
    assert 0.7 <= np.mean(covered) < 1


@pytest.mark.parametrize("kind", [gd.W2, gd.GDRO, gd.SinkhornDRO])
def test_a_ball_in_spreads_ignores_each_coordinates_unit(kind):
    scenarios, units = torch.from_numpy(world()[None, :48]), torch.tensor([1e-2, 1e3], dtype=torch.float64)
    plain = gd.solve(PROBLEM, scenarios, method=kind(0.5, scale="spread"))
    other = gd.solve(gd.Newsvendor(9 / units, 1 / units), scenarios * units, method=kind(0.5, scale="spread"))
    precision = 2e-2 if kind is gd.GDRO else 2e-3  # it stops within 1% of the adversary's gain, where the loss is flat
    torch.testing.assert_close(other.decision / units, plain.decision, rtol=precision, atol=0)
    torch.testing.assert_close(other.worst_case_loss, plain.worst_case_loss, rtol=precision / 2, atol=0)


def test_the_closed_form_of_a_shaped_ball():
    scenarios, scale = torch.from_numpy(world(seed=1)[None]), np.array([0.5, 2.0])
    nominal, robust = (gd.solve(PROBLEM, scenarios, method=m) for m in (gd.Nominal(), gd.W2(3.0, scale=scale)))
    reach = (3.0 / (9 * scale**2).sum()) ** 0.5
    np.testing.assert_allclose((robust.decision - nominal.decision)[0], 4 * reach * scale**2, rtol=1e-5)
    assert float(robust.certificate.upper_bound - nominal.nominal_loss) == pytest.approx(3.0 / reach)
