"""ContextShift against closed forms, and its moved context against the model itself."""

import models
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import gdro_dist as gd

TOTAL = gd.Problem(lambda w, y: y.sum(1) + w.sum(), gd.Box(0.0, 0.0), convex=True)
DAYS = pd.DataFrame({"heat": [20.0, 30.0], "rain": [0.001, 0.002]}, index=["Monday", "Tuesday"])


class Linear(nn.Module):
    def forward(self, latent, context):
        return latent + torch.stack([3 * context[0], -4000 * context[1]])


def attacked(family, model=None, contexts=DAYS, radius=8.0):
    model = model or gd.TorchGenerator(Linear(), 2)
    return gd.stress_test(TOTAL, model, contexts, decision=[0.0, 0.0], method=gd.GDRO(radius, family=family))


@pytest.mark.parametrize(
    ("columns", "moves"),
    [(None, [2.0, 2.0]), (["heat"], [8**0.5, 0.0]), ("rain", [0.0, 8**0.5]), ([-1], [0.0, 8**0.5])],
)
def test_the_moved_context_is_the_closed_form_whatever_its_units(columns, moves):
    found = attacked(gd.ContextShift(columns))
    expected = DAYS + np.array(moves) / [3, -4000]
    assert list(found.moved_contexts.index) == list(DAYS.index)
    np.testing.assert_allclose(found.moved_contexts[["heat", "rain"]] - DAYS, expected - DAYS, rtol=0.03, atol=1e-8)
    np.testing.assert_allclose(found.worst_case_loss - found.nominal_loss, sum(moves), rtol=0.02)


def test_the_worst_case_is_the_model_at_the_moved_context_also_once_saved(tmp_path):
    model = gd.TorchGenerator(models.Decoder(context=5), 4, encoder=nn.Sequential(nn.Linear(2, 5), nn.Tanh()))
    method = gd.GDRO(0.5, family=gd.ContextShift())
    gd.solve(gd.Newsvendor(9, 1), model, models.contexts(2), method=method).save(tmp_path / "found")
    found = gd.Solution.load(tmp_path / "found")
    moved = torch.tensor(found.moved_contexts.to_numpy())
    plain = gd.solve(gd.Newsvendor(9, 1), model, moved, method=gd.Nominal())
    assert not torch.allclose(moved, models.contexts(2), atol=0.01)
    torch.testing.assert_close(found.sample(model, models.contexts(2), 50), plain.sample(model, moved, 50))


def test_at_radius_0_the_context_stands():
    np.testing.assert_allclose(attacked(gd.ContextShift(), radius=0.0).moved_contexts, DAYS)


class Detached(nn.Module):
    def forward(self, latent, context):
        return latent + context.detach()


class Stepped(nn.Module):
    def forward(self, latent, context):
        return latent + context.round()


@pytest.mark.parametrize(
    ("model", "family", "words"),
    [
        (gd.TorchGenerator(Detached(), 2), gd.ContextShift(), "no gradient in its context"),
        (gd.TorchGenerator(Stepped(), 2), gd.ContextShift([0]), "no gradient in those columns"),
        (lambda context, n: np.random.normal(context[0], 1, (n, 2)), gd.ContextShift(), "no gradient"),
        (None, gd.ContextShift(["haet"]), "Did you mean 'heat'"),
        (None, gd.ContextShift([2]), "no column 2"),
    ],
)
def test_what_cannot_move_is_refused(model, family, words):
    with pytest.raises(gd.InputError, match=words):
        attacked(family, model)


def test_another_family_has_no_moved_context():
    with pytest.raises(gd.InputError, match="moves no context"):
        attacked(gd.Affine()).moved_contexts  # noqa: B018
