import copy
import math
import subprocess
import sys

import models
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import gdro_dist as gd

PROBLEM = gd.Newsvendor(20, 2)
FAMILIES = [gd.LastLayer(), gd.Weights(), gd.Weights(["last"]), gd.LatentShift(), gd.Affine(), gd.Residual()]


def solve(method, generator=None, problem=PROBLEM):
    return gd.solve(problem, generator or models.generator(), models.contexts(), method=method)


@pytest.mark.parametrize("method", [gd.KL, gd.W2, gd.GDRO, gd.GASDRO, gd.SinkhornDRO, gd.Margin])
def test_radius_zero_is_nominal_context_by_context(method):
    nominal = solve(gd.Nominal(samples=method.samples, sampling=method.sampling))
    mixed = solve(method([0.5, 0.0, 0.5]))
    assert torch.equal(solve(method(0.0)).decision, nominal.decision)
    assert torch.equal(mixed.decision[1], nominal.decision[1]) and mixed.divergence[1] == 0
    assert not torch.equal(mixed.decision[2], nominal.decision[2])


@settings(max_examples=10)
@given(st.floats(-2, 2), st.sampled_from(FAMILIES), st.integers(2, 40), st.floats(-4, -1))
def test_feasible_and_within_the_lipschitz_bound(log_radius, family, samples, log_share):
    radius = 10**log_radius
    epsilon = radius * 10**log_share
    found = solve(gd.GDRO(radius, family=family, samples=samples, epsilon=epsilon, budget=48, prove=True))
    checked = gd.sinkhorn_divergence(found.scenarios, found.nominal_scenarios, epsilon, tolerance=0)
    assert (checked.lower <= found.certificate.divergence_upper + 1e-6).all()
    assert (found.certificate.divergence_upper <= radius).all()
    bound = 20 * math.sqrt(3) * math.sqrt(radius + epsilon * math.log(samples))
    assert ((found.claimed("worst_case_loss") - found.claimed("nominal_loss")).abs() <= bound).all()
    assert (found.certificate.lower_bound <= found.worst_case_loss * (1 + 1e-5)).all()
    assert (found.worst_case_loss <= found.certificate.upper_bound * (1 + 1e-5)).all()


def test_separated_points_get_the_whole_radius_though_epsilon_log_m_exceeds_it():
    found = gd.solve(PROBLEM, models.scenarios(), method=gd.GDRO(0.02, epsilon=0.005))
    checked = gd.sinkhorn_divergence(found.scenarios, found.nominal_scenarios, 0.005, tolerance=0)
    assert ((checked.lower > 0.019) & (checked.lower <= found.certificate.divergence_upper)).all()
    assert (found.certificate.divergence_upper <= 0.02).all()


def test_a_large_epsilon_uses_the_whole_sinkhorn_ball():
    found = solve(gd.GDRO(2.0, epsilon=3.0, samples=32))
    checked = gd.sinkhorn_divergence(found.scenarios, found.nominal_scenarios, 3.0)
    assert (checked.upper <= 2.0).all() and (checked.lower > 1.5).all()  # the audit shortens moves fitted to 32 draws
    assert (found.claimed("divergence") > 1.9).all() and (found.divergence > 1.9).all()


@pytest.mark.parametrize("size", [1, 20])
def test_bare_scenarios_reach_half_of_the_w2_bound_in_any_unit(size):
    demand = models.scenarios(4, 128, size).float()
    found = gd.solve(PROBLEM, demand, method=gd.GDRO(5.0))
    optimum = gd.solve(PROBLEM, demand, method=gd.Nominal()).nominal_loss
    assert (found.certificate.divergence_upper <= 5.0).all()
    assert (found.certificate.lower_bound - optimum >= 0.5 * math.sqrt(5.0 * 40 * size)).all()
    for unit in (1e3, 1e-3):
        scaled = gd.solve(PROBLEM, demand * unit, method=gd.GDRO(5.0 * unit**2))
        np.testing.assert_allclose(scaled.decision / unit, found.decision, rtol=0.01)


def test_families_keep_demand_non_negative():
    demand = np.random.default_rng(0).poisson(0.5, (2, 64, 3))
    for family in (gd.Affine(), gd.Residual()):
        found = gd.solve(PROBLEM, demand, method=gd.GDRO(4.0, family=family))
        assert found.scenarios.min() >= 0 and (found.divergence > 3).all()


def test_a_collapsed_cloud_still_gets_a_robust_order():
    found = gd.solve(PROBLEM, torch.full((1, 32, 2), 10.0), method=gd.GDRO(1.0))
    assert (found.decision > 10).all() and 0.9 < found.divergence <= 1


def test_the_users_module_is_untouched_and_dropout_and_batch_norm_are_frozen():
    module = models.Decoder()
    module.last = nn.Sequential(nn.BatchNorm1d(32), nn.Dropout(0.5), module.last)
    before = copy.deepcopy(module.state_dict())
    first, second = (solve(gd.GDRO(2.0), gd.TorchGenerator(module, 4)) for _ in range(2))
    assert torch.equal(first.decision, second.decision)
    assert module.training and all(p.requires_grad and p.grad is None for p in module.parameters())
    assert all(torch.equal(before[name], value) for name, value in module.state_dict().items())


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(4, 3)

    def forward(self, latent, context):
        outputs = self.lstm(latent[None])[0][0]
        return 30 + (10 if context[0] > 0 else 20) * outputs


def test_a_module_that_vmap_cannot_batch_runs_in_a_loop():
    with pytest.warns(gd.Notice, match="loop"):
        found = solve(gd.GDRO(1.0), gd.TorchGenerator(Recurrent(), 4))
    assert ((found.divergence > 0.9) & (found.divergence <= 1)).all()


def test_a_non_finite_context_does_not_spoil_its_batch():
    def loss(decision, outcomes, context):
        return models.squared_error(decision, outcomes) + (context[0] - outcomes.max()).sqrt()

    demand, problem = models.scenarios(), gd.Problem(loss)
    roomy = torch.full((3, 1), 1e6, dtype=torch.float64)
    tight = roomy.clone()
    tight[1] = demand[1].max() + 1e-3
    clean, spoiled = (gd.solve(problem, demand, c, method=gd.GDRO(25.0, family=gd.Affine())) for c in (roomy, tight))
    assert spoiled.status == ("converged", "non_finite", "converged")
    np.testing.assert_allclose(spoiled.decision[[0, 2]], clean.decision[[0, 2]], rtol=1e-6)
    assert spoiled.decision.isfinite().all() and spoiled.scenarios.isfinite().all()


def test_each_context_has_its_own_budget():
    with pytest.warns(gd.Notice, match="2 of 3 contexts ended `budget_exhausted`. Raise the method's budget"):
        found = solve(gd.GDRO(2.0, budget=[4, 400, 8], tolerance=1e-3, family=gd.LastLayer()))
    assert found.steps[[0, 2]].tolist() == [4, 8]
    assert found.status == ("budget_exhausted", "converged", "budget_exhausted")


def test_an_independent_generator_is_fitted_first_or_reports_the_least_radius():
    family = gd.Independent(gd.TorchGenerator(models.Decoder(width=48, latent=3), 3))
    wide = solve(gd.GDRO(8.0, family=family, samples=96))
    assert set(wide.status) == {"converged"} and (wide.certificate.divergence_upper <= 8).all()
    assert (wide.worst_case_loss > 1.3 * wide.nominal_loss).all()
    narrow = solve(gd.GDRO(1e-5, family=family, samples=32))
    assert set(narrow.status) == {"infeasible"} and (narrow.divergence > 1e-5).all()
    assert (narrow.claimed("divergence") < 2).all()


def test_a_family_that_memorises_few_draws_keeps_its_radius_on_fresh_ones():
    loose, held = (solve(gd.GDRO(2.0, samples=16, family=gd.Weights(), enforce_fresh=flag)) for flag in (False, True))
    for found in (loose, held):
        assert (found.certificate.fresh_divergence <= 2.0).all() and (found.divergence > 0.2).all()


def test_a_users_own_family():
    class CommonShift(gd.Family):
        def initial(self, draws):
            return {"shift": draws.scenarios.new_zeros(len(draws.scenarios), 1, 1)}

        def generate(self, parameters, draws):
            return draws.scenarios + parameters["shift"]

    found = solve(gd.GDRO(3.0, family=CommonShift()))
    np.testing.assert_allclose((found.scenarios - found.nominal_scenarios).abs(), 1.0, rtol=5e-3)


def test_stress_test_keeps_the_decision_and_finds_the_known_worst_case():
    demand, order = models.scenarios(), torch.zeros(3)
    for method in (gd.W2(3.0), gd.GDRO(3.0)):
        found = gd.stress_test(PROBLEM, demand, decision=order, method=method)
        assert not found.decision.any()
        np.testing.assert_allclose(found.worst_case_loss - found.nominal_loss, 60.0, rtol=0.02)


def test_solve_works_under_no_grad_and_imports_no_ray():
    script = (
        "import sys, torch, gdro_dist as gd\n"
        "with torch.no_grad(): gd.solve(gd.Newsvendor(3, 1), torch.rand(1, 8, 2), method=gd.GDRO(0.1))\n"
        "with torch.inference_mode(): gd.solve(gd.Newsvendor(3, 1), torch.rand(1, 8, 2), method=gd.GDRO(0.1))\n"
        "assert 'ray' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def on_scenarios(problem):
    return gd.solve(problem, models.scenarios(), method=gd.Nominal())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.GDRO(-1), "radius must be"),
        (lambda: gd.Newsvendor(-1, 2), "underage must be"),
        (lambda: solve(gd.W2([1, 2])), "2 entries for 3 contexts"),
        (lambda: solve(gd.Nominal(), problem=gd.Newsvendor([1, 2], 1)), "3 products"),
        (lambda: solve(gd.Nominal(), lambda c, n: np.full((n, 2), np.nan)), "NaN or infinity for context 0"),
        (lambda: solve(gd.Nominal(), lambda c, n: np.ones((2, n))), r"must return \[128, D\]"),
        (lambda: solve(gd.Nominal(), gd.TorchGenerator(models.Decoder(), 5)), "latent_dim"),
        (lambda: solve(gd.Nominal(), models.Decoder()), "TorchGenerator"),
        (lambda: solve(gd.GDRO(1, family=gd.Weights(["lats"]))), "Did you mean 'last'"),
        (lambda: solve(gd.GDRO(1, family=gd.Weights()), models.numpy_sampler), "Affine or Residual"),
        (lambda: on_scenarios(gd.Problem(lambda w, y: (y - w).square().sum())), "one value per scenario"),
        (lambda: on_scenarios(gd.Problem(lambda w, y: (y - w).detach().sum(1))), "no gradient"),
        (lambda: on_scenarios(gd.Problem(lambda w, y: np.abs((y - w).numpy()).sum(1))), "torch operations"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(gd.InputError, match=message):
        call()
