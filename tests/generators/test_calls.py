"""A model is called as its arguments' names say, and whatever it writes to itself is undone."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
CONTEXTS = torch.tensor([[20.0], [80.0]])


def module(**methods):
    return type("Model", (nn.Module,), methods)()


def medians(model, contexts=CONTEXTS):
    return gd.solve(gd.Newsvendor(1, 1), model, contexts, method=gd.GDRO(0.01, samples=64)).decision.flatten()


@pytest.mark.parametrize(
    "forward",
    [
        lambda self, z, *, cond=0.0: cond + z,
        lambda self, z, temperature=1.0, labels=None: labels + temperature * z,
        lambda self, z, mask=None, store=None: store + z,
        lambda self, x, z: torch.cat([x, z], 1) @ torch.tensor([[1.0], [0.1]]),
        lambda self, z, y: torch.stack([y, z[:, 0]], 1).sum(1, keepdim=True),
    ],
)
def test_a_decoder_gets_its_context_wherever_it_takes_it(forward):
    np.testing.assert_allclose(medians(gd.TorchGenerator(module(forward=forward), 1)), [20, 80], atol=0.5)


@pytest.mark.parametrize(
    "sample",
    [
        lambda self, batch_size, labels=None: labels + torch.randn(batch_size, 1),
        lambda self, n_draws, context: context + torch.randn(n_draws, 1),
        lambda self, num_scenarios, seed=None, given=None: given + torch.randn(num_scenarios, 1),
    ],
)
def test_a_count_may_come_first_under_any_usual_name(sample):
    np.testing.assert_allclose(medians(module(sample=sample)), [20, 80], atol=0.5)


def test_a_denoisers_condition_may_come_after_its_settings():
    def forward(self, x, t, return_dict=True, *, level=None):  # exact for N(level, 1)
        kept = 0.8 ** (t[:, None] + 1)
        return (1 - kept).sqrt() * (x - kept.sqrt() * level)

    model = gd.DiffusionGenerator(module(forward=forward), torch.full((40,), 0.2), shape=1, tuned_steps=1)
    np.testing.assert_allclose(medians(model, CONTEXTS / 10), [2, 8], atol=0.5)


def test_a_state_that_is_kept_between_calls_reaches_no_other_context():
    def forward(self, z, context):
        self.level = getattr(self, "level", 0) + context
        return self.level + z

    model = gd.TorchGenerator(module(forward=forward), 1)
    for _ in range(2):
        np.testing.assert_allclose(medians(model), [20, 80], atol=0.5)


@pytest.mark.parametrize("source", [torch.Generator(), np.random.default_rng(0)])
def test_noise_from_a_modules_own_generator_repeats(source):
    def forward(self, z, context):
        if isinstance(self.source, torch.Generator):
            return context + torch.randn(z.shape, generator=self.source)
        return context + torch.from_numpy(self.source.normal(size=z.shape)).float()

    model = gd.TorchGenerator(module(forward=forward, __init__=lambda self: _with(self, source)), 1)
    first, second = medians(model), medians(model)
    assert torch.equal(first, second) and abs(first[1] - first[0] - 60) > 1e-3


def _with(layer, source):
    nn.Module.__init__(layer)
    layer.source = source


@pytest.mark.parametrize("norm", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_a_module_behind_a_function_keeps_its_buffers(norm):
    layer = norm(nn.Linear(4, 4))
    layer.bias.data.add_(1), next(own for own in layer.parameters() if own.ndim == 2).data.normal_()
    before = copy.deepcopy(layer.state_dict())
    medians(lambda context, n: context + layer(torch.randn(n, 4))[:, :1])
    assert layer.training and all(torch.equal(own, layer.state_dict()[name]) for name, own in before.items())
