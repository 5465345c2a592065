"""FlowDRO, ParametricDRO and DiffusionDRO against their closed forms."""

import diffusers
import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler, UNet2DModel
from scipy.stats import norm

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
SLOPE = torch.tensor([3.0, -4.0])
LINEAR = gd.Problem(lambda w, y: y @ SLOPE[: y.shape[1]] + 0 * w.sum(), gd.Box(0, 1), convex=True)
SQUARE = gd.Problem(lambda w, y: (y - w).square().sum(1) / 2, convex=True)
NORMAL = torch.from_numpy(norm.ppf((np.arange(2000) + 0.5) / 2000)).view(1, -1, 1)


def gain(found):
    return float(found.worst_case_loss - found.nominal_loss)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_flow_shifts_along_a_linear_loss_and_moves_new_samples_alike(unit):
    method = gd.FlowDRO(4 * unit**2)
    found = gd.stress_test(
        LINEAR, lambda context, n: unit * (7 + torch.randn(n, 2)), decision=[0.0, 0.0], method=method
    )
    assert gain(found) == pytest.approx(10 * unit, rel=0.02) and found.divergence <= 4 * unit**2
    assert found.certificate.fresh_divergence.item() == pytest.approx(4 * unit**2, rel=0.05)
    new = unit * (7 + torch.randn(1, 9, 2, generator=torch.Generator().manual_seed(0)))
    torch.testing.assert_close(
        (method.transport(LINEAR, found, new) - new).mean(1)[0] / unit, 0.4 * SLOPE, atol=0.15, rtol=0
    )
    torch.testing.assert_close(method.transport(LINEAR, found, found.nominal_scenarios), found.scenarios)


def test_a_flow_stretches_about_the_mean_under_a_squared_loss():
    method = gd.FlowDRO(1.0)
    found = gd.solve(SQUARE, 5 + NORMAL[:, 4::8], method=method)
    assert found.decision.item() == pytest.approx(5, abs=0.1) and found.worst_case_loss.item() == pytest.approx(
        2, rel=0.03
    )
    assert method.transport(SQUARE, found, [[[4.0], [6.0]]]).flatten().tolist() == pytest.approx([3, 7], abs=0.25)


@pytest.mark.parametrize("family", ["gaussian", "network"])
def test_a_ratio_tilts_a_gaussian_as_the_closed_form_says(family):
    found = gd.stress_test(LINEAR, NORMAL, decision=[0.0], method=gd.ParametricDRO(0.125, family=family))
    assert gain(found) == pytest.approx(3 * 0.5, rel=0.01) and found.divergence.item() == pytest.approx(0.125)
    wider = gd.ParametricDRO((1 / 3 - np.log(4 / 3)) / 2, family=family)
    assert gd.solve(SQUARE, NORMAL, method=wider).worst_case_loss.item() == pytest.approx(2 / 3, rel=0.02)


def test_a_free_ratio_is_the_softmax_and_no_ratio_beats_it():
    radius = 0.7311 - 0.6201
    found = gd.stress_test(LINEAR, [[[0.0], [1 / 3]]], decision=[0.0], method=gd.ParametricDRO(radius))
    assert found.weights[0].tolist() == pytest.approx([0.2689, 0.7311], abs=1e-3)
    steps = gd.Problem(lambda w, y: w.sum() + (y.prod(1) > 0).to(y))  # with no gradient in the outcomes
    own, free = (
        gd.stress_test(steps, lambda context, n: torch.randn(n, 2), decision=[0.0, 0.0], method=method)
        for method in (gd.ParametricDRO(0.2, samples=512), gd.KL(0.2, samples=512))
    )
    assert 0.6 * gain(free) < gain(own) < gain(free)
    assert own.certificate.fresh_loss.item() == pytest.approx(own.worst_case_loss.item(), abs=0.07)


class Exact(torch.nn.Module):
    """The exact denoiser of N(0, 1) at β = 0.1, less an offset in the second and third steps."""

    def __init__(self, prediction="epsilon"):
        super().__init__()
        self.offsets, self.prediction = torch.nn.Parameter(torch.zeros(2)), prediction

    def forward(self, x, t):
        kept = 0.9 ** (t[:, None] + 1.0)
        offset = (t[:, None] == 1) * self.offsets[0] + (t[:, None] == 2) * self.offsets[1]
        return {"epsilon": (1 - kept).sqrt() * x - offset, "sample": kept.sqrt() * x, "v_prediction": 0 * x}[
            self.prediction
        ]


@pytest.mark.parametrize("data", [None, (None, NORMAL[0].float())])
def test_a_denoisers_offsets_gain_what_the_closed_form_says(data):
    model = gd.DiffusionGenerator(Exact(), [0.1] * 12, 1, tuned_steps=3, data=data)
    method = gd.DiffusionDRO(0.03 / 0.813, pairs=2000, samples=2000)
    found = gd.stress_test(LINEAR, model, decision=[0.0], method=method)
    assert gain(found) / 3 == pytest.approx(0.0879, rel=0.04) and found.divergence <= method.radius
    assert found.certificate.fresh_divergence.item() == pytest.approx(method.radius, rel=0.1)


def test_every_kind_of_prediction_gives_the_same_samples():
    models = (
        gd.DiffusionGenerator(Exact(kind), [0.1] * 30, 1, prediction=kind, steps=10)
        for kind in ("epsilon", "sample", "v_prediction")
    )
    first, *others = (gd.solve(SQUARE, model, method=gd.Nominal()).scenarios for model in models)
    for other in others:
        torch.testing.assert_close(other, first, atol=1e-4, rtol=0)


@pytest.fixture(scope="module")
def unet():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "add_attention": False}
    return UNet2DModel(2, 1, 1, block_out_channels=[4], layers_per_block=1, norm_num_groups=2, **blocks)


@pytest.mark.parametrize("kind", ["DDIM", "DPMSolverMultistep", "EulerDiscrete"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_diffusers_model_samples_as_its_own_scheduler_does(unet, kind):
    scheduler = getattr(diffusers, f"{kind}Scheduler")(100, 0.001, 0.02)
    model, noise = gd.DiffusionGenerator(unet, scheduler, steps=6), torch.randn(5, 1, 2, 2)
    scheduler.set_timesteps(6)
    x = noise * scheduler.init_noise_sigma
    for t in scheduler.timesteps:
        x = scheduler.step(unet(scheduler.scale_model_input(x, t), t).sample, t, x).prev_sample
    torch.testing.assert_close(model.outcomes_of(noise.flatten(1), torch.zeros(0)), x, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "method",
    [gd.GDRO(0.5, samples=16, budget=24, family=gd.Weights()), gd.DiffusionDRO(0.1, samples=16, budget=24, pairs=8)],
    ids=str,
)
def test_memory_does_not_grow_with_the_number_of_steps(unet, method):
    differentiated = set()

    def note(module, inputs, output):
        if output[0].requires_grad:
            differentiated.update(inputs[1].flatten().tolist())

    scheduler = DDPMScheduler(100, 0.001, 0.02, clip_sample=False)
    problem = gd.Problem(lambda w, y: (y - w).sum((1, 2, 3)))
    with unet.register_forward_hook(note):
        model = gd.DiffusionGenerator(unet, scheduler, steps=12, tuned_steps=2)
        found = gd.stress_test(problem, model, decision=torch.zeros(1, 2, 2), method=method)
    assert gain(found) > 0 and 0.5 * method.radius < found.divergence <= method.radius
    assert len(differentiated) == 2


@pytest.mark.parametrize("method", [gd.FlowDRO(0.2, budget=120), gd.ParametricDRO(0.2)], ids=str)
def test_a_networks_weights_are_trained_robustly(method):
    x = torch.randn(96, 2, generator=torch.Generator().manual_seed(0))
    rows = torch.cat([x, (x[:, :1] * x[:, 1:]).tanh()], 1)[None]

    def loss(w, y):
        return ((y[:, :2] @ w[:2] + w[2]).tanh() @ w[3] - y[:, 2]).square() + 1e-3 * w.square().sum()

    problem = gd.Problem(loss, initial=torch.randn(4, 4, generator=torch.Generator().manual_seed(1)), steps=100)
    plain = gd.solve(problem, rows, method=gd.Nominal())
    attacked = gd.stress_test(problem, rows, decision=plain.decision, method=method)
    assert gd.solve(problem, rows, method=method).worst_case_loss < 0.997 * attacked.worst_case_loss
