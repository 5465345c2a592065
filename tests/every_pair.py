"""What must hold for every method, on any problem, with every kind of nominal model."""

import models
import numpy as np
import ot
import pytest
import torch
from scipy import stats

import gdro_dist as gd
from gdro_dist.generators.denoiser import DiffusionModel, cosine_betas
from gdro_dist.generators.sampler import draw

SIZE, SAMPLES = 24, 12
CONTEXTS = torch.tensor([[28.0, 30.0, 32.8, 30.0], [30.0, 28.0, 30.0, 32.8]])
METHODS = {
    "nominal": gd.Nominal(samples=SAMPLES),
    "kl": gd.KL(0.3, samples=SAMPLES),
    "w2": gd.W2(0.5, samples=SAMPLES, budget=56),
    "gdro": gd.GDRO(0.5, samples=SAMPLES, budget=56),
    "gas_dro": gd.GASDRO(0.2, samples=SAMPLES, budget=56, pairs=32),
    "sinkhorn_dro": gd.SinkhornDRO(0.5, samples=SAMPLES, draws=4),
    "flow_dro": gd.FlowDRO(0.5, samples=SAMPLES, budget=56),
    "parametric_dro": gd.ParametricDRO(0.3, samples=SAMPLES),
    "diffusion_dro": gd.DiffusionDRO(0.2, samples=SAMPLES, budget=24, pairs=8),
    "margin": gd.Margin(0.2, samples=SAMPLES),
}


KINDS = ["module", "callable", "scenarios"]


class Around(torch.nn.Module):
    def forward(self, x, context):
        return 30 + x


def nominal_model(kind, method=None):
    if kind == "module" and method == "diffusion_dro":
        torch.manual_seed(0)
        denoiser = DiffusionModel(4, SIZE, 8, 6, 2, False).denoiser
        return gd.DiffusionGenerator(denoiser, cosine_betas(6), SIZE, tuned_steps=2, decoder=Around())
    generator = models.generator(SIZE, context=4)
    generator.module.first.weight[:, 4:] *= 0.01  # these contexts would saturate it, and leave no spread
    if kind == "module":
        return generator
    scenarios = draw(generator, CONTEXTS, [0, 1], 0, SAMPLES).scenarios.numpy()
    return scenarios if kind == "scenarios" else lambda context, n: scenarios[0]


def solves_or_refuses(method, problem, is_feasible, kind, has_margin=True, must_gain=False):
    arguments = problem, nominal_model(kind, method), CONTEXTS

    def solve(chosen=METHODS[method]):
        return gd.solve(*arguments, method=chosen)

    refusals = {
        "explicit decoder": method == "gas_dro" and kind != "module",
        "needs a denoiser": method == "diffusion_dro" and kind != "module",
        "always safer": method == "margin" and not has_margin,
    }
    for reason in filter(refusals.get, refusals):
        with pytest.raises(gd.InputError, match=reason):
            solve()
        return
    found = solve()
    assert set(found.status) <= {"converged", "budget_exhausted"} and found.scenarios.shape == (2, SAMPLES, SIZE)
    decision, worst, nominal = (
        each.double().numpy() for each in (found.decision, found.scenarios, found.nominal_scenarios)
    )
    assert is_feasible(decision).all()
    moved = [ot.emd2([], [], ot.dist(x, y)) for x, y in zip(worst, nominal)]
    if method in ("w2", "gdro", "flow_dro"):
        # Fitted to so few draws, a generator moves new ones further, and the audit shortens it.
        is_audited = kind == "module" and method != "w2"
        assert max(moved) <= 0.5 and (found.divergence <= 0.5).all()
        assert (found.divergence > 0.35).all() if is_audited else min(moved) > 0.45
    if method in ("kl", "parametric_dro"):
        np.testing.assert_allclose(stats.entropy(found.weights, np.ones(SAMPLES), axis=1), 0.3, rtol=1e-3)
    if method in ("kl", "w2", "gdro", "sinkhorn_dro", "flow_dro", "parametric_dro"):
        trusting = solve(gd.Nominal(samples=SAMPLES))
        attacked = gd.stress_test(*arguments, decision=trusting.decision, method=METHODS[method])
        # On the solves' own draws, which all three share.
        robust, careless = (each.claimed("worst_case_loss") for each in (found, attacked))
        assert (robust > trusting.claimed("nominal_loss")).all() and (robust <= 1.02 * careless).all()
        if must_gain:
            assert (robust < 0.999 * careless).all()
