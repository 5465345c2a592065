"""The worst case as a generator: on new draws, after saving, and against closed forms."""

import pickle
from dataclasses import replace

import models
import numpy as np
import pytest
import torch
from torch import nn

import gdro_dist as gd
from gdro_dist.generators.sampler import draw
from gdro_dist.solver.batch import make_batch

PROBLEM = gd.Newsvendor(20, 2)
OWN = gd.Problem(lambda w, y: (20 * (y - w).relu() + 2 * (w - y).relu()).sum(1), gd.Box(0), convex=True)
NEW = 4096


def paired(found, model, contexts):
    nominal = gd.solve(PROBLEM, model, contexts, method=gd.Nominal())
    return found.sample(model, contexts, NEW, seed=3), nominal.sample(model, contexts, NEW, seed=3)


@pytest.mark.parametrize("problem", [PROBLEM, OWN], ids=["built in", "own"])
@pytest.mark.parametrize("model", [models.generator(), models.numpy_sampler], ids=["module", "sampler"])
def test_the_radius_and_the_loss_hold_on_new_draws(problem, model):
    found = gd.solve(problem, model, models.contexts(), method=gd.GDRO(2.0))
    worst, nominal = paired(found, model, models.contexts())
    np.testing.assert_allclose((worst - nominal).square().sum(2).mean(1), 2.0, rtol=0.2)
    loss = PROBLEM.expected_loss(found.decision.to(worst), worst)
    np.testing.assert_allclose(loss, found.worst_case_loss, rtol=0.15)
    assert set(found.status) == {"converged"} and len(found.parameters) == 3


def test_one_step_on_a_bare_last_layer_is_the_least_squares_fit_of_the_slopes():
    class Linear(nn.Module):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.layer = nn.Linear(2, 2).double()

        def forward(self, latent, context):
            return self.layer(latent)

    model, slope = gd.TorchGenerator(Linear(), 2), torch.tensor([3.0, -4.0]).double()
    problem = gd.Problem(lambda w, y: y @ slope + 0 * w.sum(), gd.Box(0, 1))
    found = gd.stress_test(problem, model, decision=[0.0, 0.0], method=gd.GDRO(4.0, family=gd.LastLayer()))
    worst, nominal = paired(found, model, None)
    torch.testing.assert_close(worst - nominal, (0.4 * slope).expand_as(worst), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    "method",
    [gd.GDRO([2.0, 0.0, 1.0], family=family, samples=64) for family in (None, gd.Weights(), gd.LatentShift())]
    + [gd.GDRO(1.0, family=gd.Affine(), scale="spread"), gd.FlowDRO(1.0), gd.GASDRO(0.1, budget=8), gd.Nominal()],
    ids=str,
)
def test_samples_survive_a_save_and_serve_as_a_model(method, tmp_path):
    model, contexts = models.generator(), models.contexts()
    found = gd.solve(PROBLEM, model, contexts, method=method, chunk_size=2)
    found.save(tmp_path / "found")
    drawn = found.sample(model, contexts, 2000, seed=1)
    assert torch.equal(gd.Solution.load(tmp_path / "found").sample(model, contexts, 2000, seed=1), drawn)
    assert not torch.equal(found.sample(model, contexts, 2000, seed=2), drawn)
    sampler = pickle.loads(pickle.dumps(found.generator(model, 2)))
    for given in (contexts[2:], None):
        again = gd.solve(PROBLEM, sampler, given, method=gd.Nominal(samples=2000)).scenarios[0]
        torch.testing.assert_close(again.mean(0), drawn[2].mean(0), atol=0.3, rtol=0)


def test_a_users_family_is_asked_for_after_loading(tmp_path):
    class Shift(gd.Family):
        def initial(self, draws):
            return {"by": torch.zeros_like(draws.center)}

        def generate(self, parameters, draws):
            return draws.scenarios + parameters["by"]

    model, contexts = models.generator(), models.contexts()
    (found := gd.solve(PROBLEM, model, contexts, method=gd.GDRO(1.0, family=Shift()))).save(tmp_path / "found")
    loaded = gd.Solution.load(tmp_path / "found")
    with pytest.raises(gd.InputError, match="Pass its Shift family again"):
        loaded.sample(model, contexts, 5)
    assert torch.equal(loaded.sample(model, contexts, 5, family=Shift()), found.sample(model, contexts, 5))


def test_what_cannot_be_sampled_says_so():
    model, contexts = models.generator(), models.contexts()
    for method in (gd.W2(1.0), gd.KL(0.1)):
        with pytest.raises(gd.InputError, match="no generator"):
            gd.solve(PROBLEM, model, contexts, method=method).sample(model, contexts, 5)
    found = gd.solve(PROBLEM, model, contexts, method=gd.GDRO(1.0))
    for arguments, message in [
        ((models.scenarios(), contexts), "fixed table"),
        ((model, contexts[:2]), "2 contexts for a solution of 3"),
        ((models.generator(outcomes=4), contexts), "same model"),
    ]:
        with pytest.raises(gd.InputError, match=message):
            found.sample(*arguments, 5)


def test_the_history_has_each_contexts_rounds_and_ends_at_its_result():
    model, contexts = models.generator(), models.contexts()
    found = gd.solve(OWN, model, contexts, method=gd.GDRO(2.0), history=True, chunk_size=2)
    assert list(found.history) == ["context", "round", "solver", "objective", "divergence"]
    for row, rounds in found.history.groupby("context"):
        assert list(rounds["round"]) == list(range(len(rounds))) and "joint descent" in set(rounds.solver)
        assert rounds.objective.iloc[-1] == found.worst_case_loss[row]
        np.testing.assert_allclose(rounds.objective, float(found.worst_case_loss[row]), rtol=0.1)
    plain = gd.solve(OWN, model, contexts, method=gd.GDRO(2.0), chunk_size=2)
    assert plain.history is None and torch.equal(plain.decision, found.decision)


@pytest.mark.parametrize("method", [gd.GDRO, gd.W2])
def test_without_a_proof_there_is_no_bound_and_about_the_same_answer(method):
    proved, quick = (gd.solve(OWN, models.scenarios(), method=method(2.0, prove=flag)) for flag in (True, False))
    assert quick.certificate.lower_bound.isnan().all() and proved.certificate.lower_bound.isfinite().all()
    np.testing.assert_allclose(quick.worst_case_loss, proved.worst_case_loss, rtol=0.02)
    assert set(quick.status) == {"unchecked"}


def test_a_family_that_can_move_each_draw_is_never_taken_at_its_first_rest():
    """It pulls the draws apart on either side of the nominal order, which then looks best. W2's order is the truth."""

    class Wide(nn.Sequential):
        def forward(self, latent, context):
            return 10 * super().forward(latent) + context

    torch.manual_seed(0)
    layers = Wide(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 1))
    model, contexts = gd.TorchGenerator(layers, 16), torch.full((12, 1), 30.0)
    methods = gd.Nominal(samples=96), gd.W2(0.3, samples=96), gd.GDRO(0.3, samples=96, family=gd.LastLayer())
    nominal, free, robust = (gd.solve(PROBLEM, model, contexts, method=own).decision.mean() for own in methods)
    assert robust - nominal > 0.6 * (free - nominal)
    quick = gd.solve(PROBLEM, model, contexts, method=replace(methods[2], prove=False))
    assert "converged" not in quick.status
    batch = make_batch(
        PROBLEM, draw(model, contexts, range(12), 0, 96, "sobol", methods[2].needs()), torch.full((12,), 0.3)
    )
    for_tuning = methods[2].solve_batch(replace(batch, decisions_only=True)).decision.mean()
    assert for_tuning - nominal > 0.6 * (free - nominal)


class Normal(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        self.layer.weight.data.fill_(1.0), self.layer.bias.data.zero_()

    def forward(self, latent, context):
        return self.layer(latent)


@pytest.mark.parametrize("family, least", [(gd.LastLayer(), 42), (None, 38)])
def test_a_steep_piece_beyond_every_draw_is_found(family, least):
    """Each slope points down, where a move of 10 gains 10. Up, past 5, it gains about 45."""
    problem = gd.Problem(lambda w, y: w[0] * (11 * (y[:, 0] - 5).relu() - y[:, 0]), initial=[1.0])
    found = gd.stress_test(
        problem, gd.TorchGenerator(Normal(), 1), decision=[1.0], method=gd.GDRO(100.0, family=family)
    )
    assert least < found.worst_case_loss < 50
