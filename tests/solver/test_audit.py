"""The figures that a user reads, against closed forms and many more new draws."""

import models
import numpy as np
import pytest
import torch
from scipy import stats

import gdro_dist as gd

SQUARES = gd.Problem(lambda w, y: (y - w).square().sum(1), convex=True)


def normal(n):
    return np.random.standard_normal((n, 20))


@pytest.mark.parametrize("kind", [gd.Nominal, gd.KL, gd.W2, gd.GDRO])
def test_the_loss_of_an_overfitted_decision_is_not_understated(kind):
    """The mean of 8 draws costs 20 · (1 − 1/8) on those draws, and 20 + ‖decision‖² on new ones."""
    method = kind(samples=8) if kind is gd.Nominal else kind(1e-6, samples=8)
    with pytest.warns(gd.Notice, match="contexts reach neither"):
        found = gd.solve(SQUARES, normal, np.zeros((24, 1)), method=method)
    truth = 20 + found.decision.square().sum(1).numpy()
    audit = found.audit.set_index("claim").loc["worst_case_loss"]
    assert audit.claimed.mean() < 18.5 and audit.value.tolist() == found.worst_case_loss.tolist()
    assert audit.value.mean() == pytest.approx(truth.mean(), abs=0.8)
    assert 0.6 < ((audit.value - truth) / audit.standard_error).std() < 1.6


@pytest.mark.parametrize("family", [None, gd.Affine(), gd.LastLayer(), gd.Weights()], ids=str)
def test_a_move_is_shortened_until_its_radius_holds_on_new_draws(family):
    problem, model, contexts = gd.Newsvendor(9, 1), models.generator(), models.contexts()
    found = gd.solve(problem, model, contexts, method=gd.GDRO(2.0, samples=32, family=family))
    nominal = gd.solve(problem, model, contexts, method=gd.Nominal()).sample(model, contexts, 20_000)
    worst = found.sample(model, contexts, 20_000)
    reached = (worst - nominal).square().sum(2).mean(1)
    assert (found.divergence <= 2).all() and (reached <= 2.2).all() and (reached > 0.8).all()
    errors = found.audit.query("claim == 'worst_case_loss'").standard_error.to_numpy()
    assert ((problem.expected_loss(found.decision, worst) - found.worst_case_loss).abs().numpy() < 4 * errors).all()


def test_a_table_has_no_audit_and_a_saved_solution_keeps_its_own(tmp_path):
    table = gd.solve(SQUARES, models.scenarios(), method=gd.GDRO(1.0))
    assert table.audit.value.isna().all() and not table.audit.draws.any()
    found = gd.solve(SQUARES, stats.norm([0.0, 1.0]), method=gd.GDRO(1.0))
    found.save(tmp_path / "found")
    assert gd.Solution.load(tmp_path / "found").audit.equals(found.audit) and (found.audit.draws == 4096).all()


@pytest.mark.parametrize("kind", [gd.GDRO, gd.Nominal])
def test_bounds_are_computed_only_on_request_and_hold_the_audited_value(kind):
    radius = [2.0] * (kind is gd.GDRO)
    quick, proved = (
        gd.solve(SQUARES, models.generator(), models.contexts(), method=kind(*radius, **more))
        for more in ({}, {"prove": True})
    )
    assert quick.certificate.lower_bound.isnan().all() and quick.certificate.upper_bound.isnan().all()
    assert (proved.certificate.lower_bound <= proved.worst_case_loss).all()
    assert (proved.certificate.lower_bound > 0.85 * proved.worst_case_loss).all()
    np.testing.assert_allclose(quick.worst_case_loss, proved.worst_case_loss, rtol=0.01)


def collinear(n):
    x = np.random.standard_normal((n, 1)) + 0.05 * np.random.standard_normal((n, 2))
    return np.column_stack([x, x @ [20.0, -20.0] + 0.3 * np.random.standard_normal(n)])


def counts(n):
    return np.random.poisson([0.3, 2.0, 5.0, 5.0], (n, 4))


def pinball(w, y):
    return (3 * (y - w).relu() + (w - y).relu()).sum(1)


# Steps that follow one entry at a time come to rest on each of these, short of the optimum or exactly on a kink.
AWKWARD = {
    "a narrow valley": (
        gd.Problem(lambda w, y: (y[:, :2] @ w - y[:, 2]).square(), initial=[0, 0], convex=True),
        collinear,
    ),
    "a ridge": (gd.Problem(lambda w, y: pinball(w, y) + 9 * w.diff().abs().sum(), convex=True), counts),
    "a shared limit": (gd.Problem(lambda w, y: pinball(w, y) + 9 * (w.sum() - 6).relu(), convex=True), counts),
    "ties": (gd.Problem(pinball, gd.Box(0), convex=True), counts),
    "a budget": (gd.Problem(pinball, gd.Polytope([[1, 2, 1, 1]], [9]), convex=True), counts),
    "overlapping rows": (gd.Problem(pinball, gd.Polytope([[1, 1, 1, 0], [0, 1, 1, 1]], [6, 7]), convex=True), counts),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("seed", range(3))
def test_a_nominal_decision_that_has_converged_is_near_the_proved_optimum(name, seed):
    problem, sampler = AWKWARD[name]
    quick, proved = (gd.solve(problem, sampler, method=gd.Nominal(prove=flag), seed=seed) for flag in (False, True))
    assert quick.status == ("converged",)
    assert quick.claimed("nominal_loss") - proved.claimed("nominal_loss") < 0.03 * proved.loss_spread


@pytest.mark.parametrize("name", AWKWARD)
def test_a_robust_decision_that_has_converged_is_near_the_proved_one(name):
    problem, sampler = AWKWARD[name]
    radius = 1e-4 if sampler is collinear else 0.5
    quick, proved = (gd.solve(problem, sampler, method=gd.GDRO(radius, prove=flag)) for flag in (None, True))
    attacked = gd.stress_test(
        problem,
        quick.nominal_scenarios.expand(2, -1, -1),
        decision=torch.cat([quick.decision, proved.decision]),
        method=gd.W2(radius),
    )
    worst, gain = attacked.worst_case_loss, (attacked.worst_case_loss - attacked.nominal_loss)[1]
    assert quick.status == ("converged",) and worst[0] - worst[1] < 0.1 * gain
