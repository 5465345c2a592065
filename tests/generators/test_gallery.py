"""Models of the real libraries: each decides at the quantile of its own samples, under every kind of method."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore")
PROBLEM = gd.Problem(lambda w, y: (3 * (y - w).relu() + (w - y).relu()).flatten(1).sum(1), convex=True)
DAYS, MANY = torch.tensor([[1.0, -2.0], [-1.0, 2.0]]), 4000


def zuko_flow():
    import zuko

    flow = zuko.flows.MAF(2, 2, transforms=2, hidden_features=[8])
    return flow, DAYS, lambda: flow(DAYS[0]).sample((MANY,))


def nflows_flow():
    from nflows import distributions, flows, transforms

    layer = transforms.MaskedAffineAutoregressiveTransform(2, 8, context_features=2, use_batch_norm=True)
    flow = flows.Flow(layer, distributions.StandardNormal([2]))
    return flow, pd.DataFrame(DAYS.numpy(), columns=["heat", "price"]), lambda: flow.eval().sample(MANY, DAYS[:1])[0]


def normflows_flow():
    import normflows

    layer = normflows.flows.MaskedAffineAutoregressive(2, 8, context_features=2)
    flow = normflows.ConditionalNormalizingFlow(normflows.distributions.DiagGaussian(2), [layer])
    return flow, DAYS.numpy(), lambda: flow.sample(MANY, DAYS[:1].expand(MANY, -1))[0]


def diffusers_model():
    from diffusers import DDPMScheduler, UNet2DModel

    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "add_attention": False}
    unet = UNet2DModel(
        2, 1, 1, block_out_channels=[4], layers_per_block=1, norm_num_groups=2, num_class_embeds=3, **blocks
    )
    scheduler = DDPMScheduler(3, 0.05, 0.3)

    def own():
        x = torch.randn(MANY, 1, 2, 2)
        for t in scheduler.timesteps:
            x = scheduler.step(unet(x, t, torch.full((MANY,), 2)).sample, t, x).prev_sample
        return x

    return gd.DiffusionGenerator(unet, scheduler, tuned_steps=1), [[2], [0]], own


def pyro_model():
    import pyro

    def demand(context):
        return pyro.sample("demand", pyro.distributions.LogNormal(context / 4, 0.3).to_event(1))

    def sampler(context, n):
        return pyro.infer.Predictive(demand, num_samples=n, parallel=True)(context)["demand"]

    return sampler, DAYS, lambda: sampler(DAYS[0], MANY)


def lightning_model():
    import lightning

    class CVAE(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.decoder = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2))

        def decode(self, latent, context):
            return self.decoder(torch.cat([latent, context], 1))

        def training_step(self, batch):
            return (self.decode(latent := torch.randn(len(batch), 3), batch) - batch - latent[:, :2]).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    lightning.Trainer(max_epochs=1, accelerator="cpu", **quiet).fit(
        cvae := CVAE(), torch.utils.data.DataLoader(torch.randn(320, 2), 16)
    )
    return gd.TorchGenerator(cvae.decode, 3), DAYS, lambda: cvae.eval().decode(torch.randn(MANY, 3), DAYS[[0] * MANY])


def statsmodels_model():
    from statsmodels.tsa.arima.model import ARIMA

    fitted = ARIMA(np.random.default_rng(0).normal(size=60).cumsum(), order=(1, 0, 0)).fit()

    def sampler(n):
        return fitted.simulate(1, anchor="end", repetitions=n).reshape(1, n).T

    return sampler, None, lambda: sampler(MANY)


def darts_forecast():
    from darts import TimeSeries

    values = np.random.default_rng(0).normal([[[10], [30]]], 2, (3, 2, 1024))
    series = TimeSeries.from_times_and_values(pd.date_range("2024-01-01", periods=3), values, columns=["a", "b"])
    return series, None, lambda: np.moveaxis(series.all_values(), 2, 0)


@pytest.mark.parametrize(
    "build",
    [
        zuko_flow,
        nflows_flow,
        normflows_flow,
        diffusers_model,
        pyro_model,
        lightning_model,
        statsmodels_model,
        darts_forecast,
    ],
)
def test_a_librarys_model_runs_under_each_method(build):
    torch.manual_seed(0)
    model, contexts, own = build()
    before = copy.deepcopy(model.state_dict()) if isinstance(model, nn.Module) else {}
    nominal = gd.solve(PROBLEM, model, contexts, method=gd.Nominal(samples=2048))
    radius = float(nominal.scenarios.var(1).mean()) / 10
    for method in (gd.W2(radius, samples=64), gd.GDRO(radius, samples=64, prove=False)):
        found = gd.solve(PROBLEM, model, contexts, method=method)
        assert (found.worst_case_loss > found.nominal_loss).all() and (found.divergence > radius / 2).all()
    assert all(torch.equal(value, model.state_dict()[name]) for name, value in before.items())
    with torch.no_grad():
        samples = torch.as_tensor(own()).to(nominal.decision)
    assert ((nominal.decision[0] - samples.quantile(0.75, 0)).abs() < 0.15 * samples.std(0)).all()


def test_forecasts_keep_their_names_and_quantiles_are_no_products():
    from types import SimpleNamespace

    from darts import TimeSeries

    names, values = ["rolls_q0.10", "rolls_q0.90", "cake_q0.10", "cake_q0.90"], [[90.0, 110.0, 10.0, 30.0]]
    series = TimeSeries.from_times_and_values(pd.date_range("2024-01-01", periods=1), np.array(values), columns=names)
    found = gd.solve(gd.Newsvendor({"cake": 9, "rolls": 1}, 1), series, method=gd.Nominal())
    assert found.decision.flatten().tolist() == pytest.approx([100, 30], abs=0.1)
    items = [
        SimpleNamespace(item_id=item, forecast_keys=["mean", "0.9", "0.1"], forecast_array=np.array([[0], [high], [1]]))
        for item, high in (("tea", 5.0), ("jam", 9.0))
    ]
    table = gd.solve(gd.Newsvendor(9, 1), items, method=gd.Nominal()).to_frame()
    assert table["decision_0"].to_dict() == pytest.approx({"tea": 5, "jam": 9}, abs=0.05)
