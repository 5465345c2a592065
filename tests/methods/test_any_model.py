"""The default adversary gives the same law the same answer, and keeps to its support and its radius on new draws."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions, nn

import gdro_dist as gd
from benchmarks import random_models

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
SHOP = gd.Newsvendor(9, 1)
OWN = gd.Problem(lambda w, y: (9 * (y - w).relu() + (w - y).relu()).sum(1), gd.Box(0), convex=True)
SELLING = gd.Problem(lambda w, y: (5 * (w - y).relu() - w).sum(1), gd.Box(0, 10), convex=True)


class Net(nn.Module):
    """tail(a layer's output, latent, context)."""

    def __init__(self, tail, size=2):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.tail = nn.Linear(2, size), tail

    def forward(self, latent, context):
        return self.tail(self.layer(latent), latent, context)


def module(tail, size=2):
    return gd.TorchGenerator(Net(tail, size), 2)


@pytest.mark.parametrize("seed", range(22))
def test_generated_models_keep_their_radius_and_support_and_do_half_of_w2s_harm(seed):
    found = random_models.trial(1000 + seed)
    assert found["radius"] <= 1.1 and found["in the support"] and found["harm"] >= 0.5, found


NORMAL = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
SAME_LAW = {
    "module": module(lambda out, latent, context: 100 + 10 * latent[:, :1] + 0 * out, 1),
    "function": lambda n: 100 + 10 * np.random.standard_normal((n, 1)),
    "torch": distributions.Normal(torch.tensor([100.0]), 10.0),
    "scipy": stats.norm([100.0], 10),
    "table": 100 + 10 * NORMAL[None, :, None],
}


@pytest.mark.parametrize("problem", [SHOP, OWN], ids=["built in", "own"])
@pytest.mark.parametrize("form", SAME_LAW)
def test_one_law_gets_scarfs_answer_however_it_is_handed_over(problem, form):
    """W2 adds √(radius · 9) to the nominal optimum of 17.55, and moves the order from 112.8 up by 4/3 √radius."""
    found = gd.solve(problem, SAME_LAW[form], method=gd.GDRO(25.0))
    assert found.status == ("converged",)
    assert float(found.decision) == pytest.approx(112.8 + 20 / 3, abs=2)
    assert 17.55 + 0.8 * 15 < float(found.worst_case_loss) < 17.55 + 1.1 * 15


@pytest.mark.parametrize("copies", [1, 3, 40, 500])
def test_a_point_forecast_is_spread_in_a_table_of_any_length(copies):
    found = gd.solve(SHOP, torch.full((1, copies, 1), 40.0), method=gd.GDRO(25.0))
    assert float(found.decision) == pytest.approx(40 + 20 / 3, abs=1.5)  # within 2% of the best worst case
    assert 14 < float(found.worst_case_loss) <= 15
    assert found.scenarios.shape == (1, copies, 1) and (found.scenarios - 40).square().mean() <= 25.001


def test_an_answer_does_not_depend_on_the_other_rows():
    model = module(lambda out, latent, context: context * (50 + 10 * out))
    first, *others = (
        gd.solve(OWN, model, torch.tensor([[1.0], [other]]), method=gd.GDRO(25.0)) for other in (1.0, 0.0, 1e3)
    )
    for found in others:
        assert float(found.worst_case_loss[0]) == pytest.approx(float(first.worst_case_loss[0]), rel=1e-3)


def test_a_capped_penalty_is_accepted_and_ordering_nothing_is_found_where_it_is_best():
    model = module(lambda out, latent, context: 40 + 6 * out)
    for cap, is_worth_ordering in ((30, False), (80, True)):
        problem = gd.Problem(lambda w, y, cap=cap: (9 * (y - w).relu()).clamp(max=cap).sum(1) + w.sum(), gd.Box(0, 200))
        plain, free, found = (gd.solve(problem, model, method=own) for own in (gd.Nominal(), gd.W2(9.0), gd.GDRO(9.0)))
        assert found.status == plain.status == ("converged",)
        if is_worth_ordering:
            assert found.worst_case_loss - plain.nominal_loss > 0.8 * (free.worst_case_loss - plain.nominal_loss) > 0
        else:
            assert not found.decision.any() and found.worst_case_loss == plain.nominal_loss == 2 * cap


def test_a_pooled_kink_beyond_every_draw_is_not_taken_for_no_harm():
    problem = gd.Problem(lambda w, y: 20 * (y.sum(1) - w.sum()).relu() - 0.1 * y.sum(1), convex=True)
    model = distributions.Normal(torch.zeros(6), 0.3)
    found, free = (gd.stress_test(problem, model, decision=[0.8] * 6, method=own(0.1)) for own in (gd.GDRO, gd.W2))
    assert found.worst_case_loss - found.nominal_loss > 0.5 * (free.worst_case_loss - free.nominal_loss)


RANGES = {
    "sigmoid": (module(lambda out, latent, context: (out - 2).sigmoid()), 0, 1),
    "by the context": (module(lambda out, latent, context: context * (out - 2).sigmoid()), 0, 3),
    "clamp": (module(lambda out, latent, context: (1 + out).clamp(0.5, 2)), 0.5, 2),
    "of the latent": (gd.TorchGenerator(nn.Softplus(), 2), 0, np.inf),
    "returned law": (module(lambda out, latent, context: distributions.Gamma(1 + out.exp(), 3.0)), 0, np.inf),
    "torch": (distributions.Beta(torch.tensor([2.0, 3.0]), 4.0), 0, 1),
    "function's law": (lambda context: distributions.Uniform(torch.zeros(2), torch.as_tensor(context)), 0, 3),
    "scipy": (stats.gamma([2.0, 3.0], scale=0.5), 0, np.inf),
}


@pytest.mark.parametrize("method", [gd.GDRO(1.0), gd.W2(1.0), gd.W1(0.7)], ids=lambda method: method.kind)
@pytest.mark.parametrize("name", RANGES)
def test_a_worst_case_reaches_the_models_floor_and_does_not_pass_it(name, method):
    model, floor, ceiling = RANGES[name]
    contexts = torch.tensor([[3.0]])
    found = gd.stress_test(SELLING, model, contexts, decision=[1.0, 1.0], method=method)
    clouds = [found.scenarios, *([found.sample(model, contexts, 2000)] if method.kind == "gdro" else [])]
    for cloud in clouds:
        assert floor - 1e-5 <= cloud.min() < floor + 0.05 and cloud.max() <= ceiling + 1e-5


@pytest.mark.parametrize(
    "tail",
    [
        lambda out, latent, context: out.sigmoid() + 0.1 * latent,
        lambda out, latent, context: out.exp() + nn.functional.softplus(out) * latent,
        lambda out, latent, context: 5 + 0 * out,
    ],
    ids=["noise after a sigmoid", "a positive mean", "a point forecast"],
)
def test_no_floor_is_made_up(tail):
    problem = gd.Problem(lambda w, y: 0 * w.sum() - y.sum(1), gd.Box(0, 1), convex=True)
    found = gd.stress_test(problem, module(tail), decision=[0.0, 0.0], method=gd.GDRO(200.0))
    assert float(found.worst_case_loss - found.nominal_loss) == pytest.approx(20, rel=0.02)


SHARES = {
    "softmax": (module(lambda out, latent, context: out.softmax(1), 3), None),
    "dirichlet": (distributions.Dirichlet(torch.tensor([2.0, 3.0, 4.0])), None),
    "given": (lambda n: np.random.dirichlet([2, 3, 4], n), gd.Simplex()),
}


@pytest.mark.parametrize("kind", [gd.GDRO, gd.W2, gd.W1])
@pytest.mark.parametrize("name", SHARES)
def test_shares_stay_on_their_simplex(name, kind):
    """On the simplex, the first share rises by at most √(2/3) times the move's length."""
    model, support = SHARES[name]
    problem = gd.Problem(lambda w, y: y[:, 0] + 0 * w.sum(), gd.Box(0, 1), convex=True)
    found = gd.stress_test(
        problem, model, decision=[0.0] * 3, method=kind(0.1 if kind is gd.W1 else 0.01, support=support)
    )
    assert found.scenarios.min() >= 0 and (found.scenarios.sum(2) - 1).abs().max() < 1e-5
    assert float(found.worst_case_loss - found.nominal_loss) == pytest.approx(0.1 * (2 / 3) ** 0.5, rel=0.03)


@pytest.mark.parametrize("problem", [gd.Newsvendor(1, 9), gd.Problem(lambda w, y: -y @ w, outcome_floor=0.0)])
@pytest.mark.parametrize("method", [gd.GDRO(9.0), gd.W2(9.0), gd.W1(2.0)], ids=lambda method: method.kind)
def test_a_stray_sample_lowers_the_floor_for_itself_alone(problem, method):
    samples = (3 + torch.randn(1, 64, 1, generator=torch.Generator().manual_seed(0))).clamp(min=0)
    samples[0, 0] = -20
    found = gd.stress_test(problem, samples, decision=[2.0], method=method)
    assert found.scenarios[0, 0] >= -20 and -1e-5 <= found.scenarios[0, 1:].min() < 0.01


def test_tracking_keeps_to_the_methods_support_and_the_models():
    for model, support in ((lambda n: np.random.uniform(0, 6, (n, 1)), gd.Box(0, 6)), (stats.uniform([0], 6), None)):
        policy = gd.Policy(SELLING, model, gd.W2(0.1, support=support, samples=32), track=True)
        for day in range(15):
            today = policy.decide([[1.0]], keys=[day])
            policy.observe([[1.0]], [[0.1 * (day % 3)]], keys=[day])
        assert today.nominal_scenarios.min() == 0 and today.scenarios.min() >= 0


@pytest.mark.parametrize("family", [gd.LastLayer(), gd.Weights(), gd.LatentShift()], ids=str)
def test_a_family_that_cannot_move_a_slow_seller_has_not_converged(family):
    model = module(lambda out, latent, context: (out + torch.tensor([-9.0, 20.0])).relu())
    with pytest.warns(gd.Notice, match="no gradient in an output that the loss depends on"):
        found = gd.solve(gd.Newsvendor([30, 2], [4, 1]), model, method=gd.GDRO(1.0, family=family, samples=64))
    assert found.status == ("stalled",)


def test_sampling_refuses_other_contexts_and_another_model(tmp_path):
    def function(level):
        return lambda context, n: level + 40 * float(context[0]) + 5 * np.random.standard_normal((n, 2))

    def net(level):
        return module(lambda out, latent, context: level + 40 * context + 5 * out)

    contexts = torch.tensor([[0.0], [1.0]])
    for model, other in ((net(50), net(50.5)), (function(50), function(55))):
        gd.solve(SHOP, model, contexts, method=gd.GDRO(9.0)).save(tmp_path / "found")
        found = gd.Solution.load(tmp_path / "found")
        assert found.sample(model, contexts.numpy(), 3).shape == (2, 3, 2)
        with pytest.raises(gd.InputError, match="Context 0 is not the one"):
            found.sample(model, contexts.flip(0), 3)
        with pytest.raises(gd.InputError, match="not the model that was solved for"):
            found.sample(other, contexts, 3)
