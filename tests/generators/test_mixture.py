"""Mixtures against the laws that they should have."""

import pickle

import models
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch import nn

import gdro_dist as gd

SHOP = gd.Newsvendor(9, 1)


class Around(nn.Module):
    def __init__(self, level, floor=False):
        super().__init__()
        self.layer, self.floor = nn.Linear(1, 1), floor
        self.layer.load_state_dict({"weight": torch.full((1, 1), 2.0), "bias": torch.tensor([level])})

    def forward(self, latent, context):
        outcomes = self.layer(latent) + context
        return outcomes.relu() if self.floor else outcomes


def member(kind, level):
    if kind == "module":
        return gd.TorchGenerator(Around(level), 1)
    if kind == "function":
        return lambda context, n: np.random.normal(level + float(context[0]), 2, (n, 1))
    return lambda context: torch.distributions.Normal(level + torch.as_tensor(context).float(), 2.0)


@pytest.mark.parametrize("kinds", [("module",) * 3, ("function", "law", "module")])
def test_the_order_is_the_mixtures_quantile(kinds):
    levels, weights = np.array([10.0, 14.0, 20.0]), [0.6, 0.25, 0.15]
    mixture = gd.Mixture([member(*pair) for pair in zip(kinds, levels.tolist())], weights)
    contexts = torch.tensor([[0.0], [5.0]])
    found = gd.solve(SHOP, mixture, contexts, method=gd.Nominal(samples=8192))
    quantile = optimize.brentq(lambda y: weights @ stats.norm.cdf(y, levels, 2) - 0.9, 0, 40)
    np.testing.assert_allclose(found.decision, quantile + contexts, atol=0.3)
    assert found.sample(mixture, contexts, 4000).mean() == pytest.approx(weights @ levels + 2.5, abs=0.2)


@pytest.mark.parametrize("family", [None, gd.LatentShift(), gd.ContextShift(), gd.LastLayer(), gd.Weights()], ids=str)
def test_every_family_can_shift_a_mixture_of_modules(family):
    mixture = pickle.loads(pickle.dumps(gd.Mixture([member("module", 10.0), member("module", 20.0)])))
    total = gd.Problem(lambda w, y: y.sum(1) + w.sum(), gd.Box([0.0], [0.0]), convex=True)
    found = gd.stress_test(total, mixture, torch.zeros(1, 1), decision=[0.0], method=gd.GDRO(4.0, family=family))
    assert float(found.worst_case_loss - found.nominal_loss) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("is_bounded", [True, False])
@pytest.mark.parametrize("kind", ["modules", "laws"])
def test_the_support_is_the_union_of_all_the_members(kind, is_bounded):
    if kind == "modules":
        members = [gd.TorchGenerator(Around(12.0, floor), 1) for floor in (True, is_bounded, True)]
    else:
        members = [stats.gamma(40, scale=0.3), stats.gamma(40, scale=0.3) if is_bounded else stats.norm(12, 2)][::-1]
    falling = gd.Problem(lambda w, y: w.sum() - y.flatten(), gd.Box([0.0], [0.0]), convex=True)
    found = gd.stress_test(falling, gd.Mixture(members), torch.zeros(1, 1), decision=[0.0], method=gd.GDRO(400.0))
    assert bool(found.scenarios.min() >= 0) == is_bounded


def test_named_columns_are_matched_between_members():
    def shop(names):
        return lambda n: pd.DataFrame({name: np.random.normal({"bun": 10, "pie": 50}[name], 1, n) for name in names})

    found = gd.solve(gd.Newsvendor(1, 1), gd.Mixture([shop(["bun", "pie"]), shop(["pie", "bun"])]), method=gd.Nominal())
    assert found.to_frame()[["decision_bun", "decision_pie"]].iloc[0].tolist() == pytest.approx([10, 50], abs=0.5)


def test_a_policy_knows_its_mixture(tmp_path):
    members, contexts = [member("module", 10.0), member("module", 20.0)], torch.randn(30, 1)
    chosen = gd.calibrate(SHOP, gd.Mixture(members), contexts, 15 + 9 * torch.randn(30, 1), method=gd.W2())
    (policy := chosen.policy()).save(tmp_path / "policy")
    again = gd.Policy.load(tmp_path / "policy", SHOP, gd.Mixture(members))
    torch.testing.assert_close(again.decide(contexts[:2]).decision, policy.decide(contexts[:2]).decision)
    with pytest.raises(gd.InputError, match="model"):
        gd.Policy.load(tmp_path / "policy", SHOP, gd.Mixture(members, [0.1, 0.9]))


@pytest.mark.parametrize(
    ("members", "weights", "words"),
    [
        ([], None, "at least one"),
        ([stats.norm(), stats.norm()], [3, 1], "add up to 1"),
        ([stats.norm(), np.ones((5, 1))], None, "ready scenarios"),
        ([models.generator(3), models.generator(2)], None, "shapes"),
        ([models.numpy_sampler, models.generator(2)], None, "shapes"),
    ],
)
def test_bad_mixtures_are_refused(members, weights, words):
    with pytest.raises(gd.InputError, match=words):
        gd.solve(SHOP, gd.Mixture(members, weights), models.contexts(1), method=gd.Nominal())
