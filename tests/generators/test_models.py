"""Models as people have them."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
PROBLEM, QUANTILE = gd.Newsvendor(9, 1), 30 + stats.norm.ppf(0.9)
NORMAL = torch.distributions.Normal(torch.full((2,), 30.0), 1.0)


class Net(nn.Module):
    def __init__(self, layer=lambda linear: linear, after=lambda y: y):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.after = layer(nn.Linear(2, 2)), after

    def forward(self, latent, context):
        return self.after(30 + 5 * self.layer(latent))


def robust(module, **options):
    return gd.solve(PROBLEM, gd.TorchGenerator(module, 2), method=gd.GDRO(2.0, samples=32, **options))


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (NORMAL, (2,)),
        (NORMAL.sample, (2,)),
        (stats.norm(30, 1), (1,)),
        (stats.norm([30, 30, 30], 1), (3,)),
        (stats.multivariate_normal([30, 30]), (2,)),
        (stats.Normal(mu=30, sigma=1), (1,)),
        (SimpleNamespace(sample=lambda n_samples=1: (30 + np.random.randn(n_samples, 2), np.zeros(n_samples))), (2,)),
        (SimpleNamespace(sample=lambda context, n: 30 + np.random.randn(n, 2)), (2,)),
        (lambda n: 30 + np.random.randn(n), (1,)),
        (lambda context, n: NORMAL.sample((n, 7)), (7, 2)),
    ],
)
def test_distributions_and_samplers_without_a_context(model, shape):
    first, second = (gd.solve(PROBLEM, model, method=gd.Nominal(samples=2048)).decision for _ in range(2))
    assert first.shape == (1, *shape) and torch.equal(first, second)
    np.testing.assert_allclose(first, QUANTILE, atol=0.15)


def test_the_loss_gets_outcomes_in_their_own_shape():
    paths = np.random.default_rng(0).normal(np.arange(6).reshape(3, 2), 1, (2, 40, 3, 2))
    problem = gd.Problem(lambda w, y: (y.sum(1) - w).square().sum(1), initial=np.zeros(2))
    found = gd.solve(problem, paths, method=gd.W2(0.1))
    assert found.scenarios.shape == paths.shape
    np.testing.assert_allclose(found.decision, paths.sum(2).mean(1), atol=0.05)
    darts = [SimpleNamespace(all_values=lambda each=each: np.moveaxis(each, 0, 2)) for each in paths]
    for forecasts in (darts, (SimpleNamespace(samples=each) for each in paths)):
        np.testing.assert_array_equal(gd.solve(problem, forecasts, method=gd.Nominal()).nominal_scenarios, paths)


FRAME = pd.DataFrame({"mean": [30.0, 50.0], "days": [1, 2], "shop": ["a", "b"]})


@pytest.mark.parametrize("contexts", [FRAME, FRAME.to_dict("list"), FRAME.to_dict("records")])
def test_contexts_keep_their_names_and_types(contexts):
    def sampler(context, n):
        return np.full((n, len(range(context["days"]))), context["mean"]).sum(1)

    problem = gd.Problem(lambda w, y, c: (y + {"a": 0, "b": 7}[c["shop"]] + c["mean"].log() - w).square())
    found = gd.solve(problem, sampler, contexts, method=gd.Nominal())
    np.testing.assert_allclose(found.decision[:, 0], [30 + np.log(30), 107 + np.log(50)], rtol=1e-4)


def test_a_frames_rows_can_still_be_read_by_position():
    problem = gd.Problem(lambda w, y, c: (y[:, 0] + c[1] + c["days"] - w[0]).square())
    found = gd.solve(problem, lambda c, n: c[:1] + np.arange(n)[:, None] % 2, FRAME.iloc[:, :2], method=gd.Nominal())
    np.testing.assert_allclose(found.decision[:, 0], [32.5, 54.5], rtol=1e-4)


def test_no_memory_is_shared_with_a_sampler():
    buffer, contexts = torch.empty(512, 1), torch.tensor([[10.0], [100.0]])
    found = gd.solve(PROBLEM, lambda c, n: buffer.normal_().add_(c.add_(1)), contexts, method=gd.GDRO(0.01))
    buffer.zero_()
    assert contexts.tolist() == [[10], [100]]
    np.testing.assert_allclose(found.nominal_scenarios.mean((1, 2)), [11, 101], atol=0.3)


def test_a_fixed_seed_is_no_fresh_check():
    with pytest.warns(gd.Notice, match="same draws twice"):
        found = gd.solve(PROBLEM, lambda n: np.random.default_rng(0).gamma(8, 5, (n, 2)), method=gd.GDRO(2.0))
    assert found.certificate.fresh_loss.isnan()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Net().half(),
        lambda: Net().bfloat16(),
        lambda: torch.jit.trace(Net(), (torch.randn(8, 2), torch.zeros(0))),
        lambda: Net(nn.utils.weight_norm),
        lambda: Net(nn.utils.parametrizations.weight_norm),
    ],
)
def test_other_forms_of_a_module_solve_alike_and_can_be_sent_to_a_worker(make):
    from ray import cloudpickle

    module, plain = make(), robust(Net())
    before = copy.deepcopy(module.state_dict())
    sent = pickle.loads(cloudpickle.dumps(gd.TorchGenerator(module, 2)))
    found = gd.solve(PROBLEM, sent, method=gd.GDRO(2.0, samples=32))
    assert found.divergence > 1.9 and all(torch.equal(before[key], w) for key, w in module.state_dict().items())
    np.testing.assert_allclose(found.decision, plain.decision, rtol=0.02)


def test_inference_mode_changes_nothing():
    with torch.inference_mode():
        inside = robust(Net(lambda linear: nn.Sequential(linear, nn.BatchNorm1d(2))))
    assert torch.equal(inside.decision, robust(Net(lambda linear: nn.Sequential(linear, nn.BatchNorm1d(2)))).decision)


class OnlyDropout(Net):
    def forward(self, latent, context):
        return self.after(30 + 5 * self.layer(torch.ones_like(latent)))


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
@pytest.mark.parametrize(
    "module",
    [
        Net(after=lambda y: y + 3 * torch.randn_like(y)),
        Net(after=lambda y: torch.distributions.Normal(y, 3.0).rsample()),
        OnlyDropout(lambda linear: nn.Sequential(nn.Dropout(0.5), linear)),
    ],
)
def test_a_module_that_draws_its_own_noise_repeats_and_keeps_its_spread(module):
    first, second = robust(module), robust(module)
    assert torch.equal(first.decision, second.decision) and first.status[0] in ("converged", "budget_exhausted")
    assert (first.nominal_scenarios.std(1) > 1).all() and 1.7 < first.divergence <= 2


def test_a_generator_that_rounds_is_moved_by_a_head_and_stalls_its_own_weights():
    assert robust(Net(after=torch.round)).divergence > 1.9
    with pytest.warns(gd.Notice, match="no gradient in an output"):
        assert robust(Net(after=torch.round), family=gd.Weights()).status == ("stalled",)
