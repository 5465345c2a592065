"""A model comes in unchanged, is called as its author would call it, and leaves unchanged."""

import copy
import random

import models
import pytest
import torch
from torch import nn
from torch.nn import functional

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
MEDIAN, WIDTH = gd.Newsvendor(1, 1), 6
FEW = {"samples": 16}
METHODS = [gd.Nominal(**FEW), gd.KL(0.1, **FEW), gd.W2(0.1, **FEW), gd.FlowDRO(0.1, budget=8, **FEW)]
METHODS += [gd.GDRO(0.1, family=own, budget=8, **FEW) for own in (None, gd.Weights(), gd.LatentShift())]


class Wrapped(nn.Module):
    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        return self.call(self, x)


def counted(layer, x):
    layer.calls += 1
    return x + layer.calls


class Tangle(nn.Module):
    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.first, self.shared, tied = nn.Linear(4, WIDTH), nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        tied.weight = self.shared.weight
        layers = [
            self.shared,
            self.shared,
            tied,
            nn.BatchNorm1d(WIDTH),
            nn.LayerNorm(WIDTH),
            nn.Dropout(0.2),
            nn.Tanh(),
        ]
        layers += [
            Wrapped(None, lambda _, x: x + 0.1 * torch.randn_like(x)),
            Wrapped(None, lambda own, x: functional.dropout(x, 0.2, own.training)),
            Wrapped(None, counted),
            Wrapped(nn.GRUCell(WIDTH, WIDTH), lambda own, x: own.layer(x, own.layer(x))),
            Wrapped(nn.LSTM(WIDTH, WIDTH), lambda own, x: own.layer(x[None])[0][0]),
        ]
        self.rest = nn.Sequential(*random.Random(seed).sample(layers, 5))

    def forward(self, latent, context):
        return 30 + self.rest(self.first(torch.cat([latent, context], 1)))


def is_same(state, module):
    return all(torch.equal(value, module.state_dict()[name]) for name, value in state.items())


@pytest.mark.parametrize("seed", range(8))
def test_random_modules_keep_every_bit_and_repeat(seed):
    module = Tangle(seed).train(seed % 2 == 0)
    state, modes = copy.deepcopy(module.state_dict()), [layer.training for layer in module.modules()]
    model, contexts = gd.TorchGenerator(module, 2, dropout=seed % 4 == 0 or None), models.contexts(2)
    for method in METHODS:
        first, second = (gd.solve(MEDIAN, model, contexts, method=method) for _ in range(2))
        assert torch.equal(first.decision, second.decision), method
        assert is_same(state, module) and is_same(state, model.module), method
    assert modes == [layer.training for layer in module.modules()]


def test_functional_dropout_is_told_of_and_can_be_kept_on():
    class Net(nn.Module):
        def forward(self, latent, context):
            return 30 + 0.01 * latent + functional.dropout(torch.ones_like(latent), 0.5, self.training)

    with pytest.warns(gd.Notice, match="dropout is switched off"):
        off = gd.solve(MEDIAN, gd.TorchGenerator(Net(), 1), method=gd.Nominal())
    on = gd.solve(MEDIAN, gd.TorchGenerator(Net(), 1, dropout=True), method=gd.Nominal())
    assert off.scenarios.std() < 0.02 and on.scenarios.std() == pytest.approx(1, abs=0.05)


def test_a_function_that_closes_over_a_training_module_does_not_ruin_it():
    norm = nn.BatchNorm1d(1)
    with pytest.warns(gd.Notice, match="training mode"):
        found = gd.solve(MEDIAN, lambda c, n: norm(c + torch.randn(n, 1)), torch.tensor([[40.0]]), method=gd.Nominal())
    assert found.decision.item() == pytest.approx(40, abs=0.5) and norm.training and not norm.running_mean.any()


def test_an_optional_argument_of_an_unfamiliar_name_is_not_guessed_at():
    class Model(nn.Module):
        def sample(self, n, temperature=None, store=None):
            return torch.randn(n, 1) + (0 if store is None else store)

    with pytest.raises(gd.InputError, match=r"lambda context, n: sample\(n, store=context\)"):
        gd.solve(MEDIAN, Model(), [[20.0], [80.0]], method=gd.Nominal())
    contexts = torch.tensor([[20.0], [80.0]])
    found = gd.solve(MEDIAN, lambda context, n: Model().sample(n, store=context), contexts, method=gd.Nominal())
    assert found.decision.flatten().tolist() == pytest.approx([20, 80], abs=0.5)


def test_inspection_reports_a_model_that_ignores_its_context(capsys):
    good, deaf = (
        gd.inspect_model(gd.TorchGenerator(own, size), models.contexts())
        for own, size in ((Tangle(3), 2), (models.Translation(), 1))
    )
    assert all(good.checks.values()) and good.facts["Call"] == "(latent [M, L], context [M, C])"
    assert [question for question, holds in deaf.checks.items() if not holds] == ["The draws respond to the context:"]
    assert "respond to the context: NO" in capsys.readouterr().out
    with pytest.warns(gd.Notice, match="same draws for different contexts"):
        gd.solve(MEDIAN, gd.TorchGenerator(models.Translation(), 1), models.contexts(), method=gd.Nominal())


def test_an_error_inside_a_model_says_what_it_was_given():
    with pytest.raises(ZeroDivisionError) as caught:
        gd.solve(MEDIAN, lambda context, n: 1 / 0, [{"shop": "quay"}], method=gd.Nominal())
    assert "128 samples" in caught.value.__notes__[0] and "quay" in caught.value.__notes__[0]
