import numpy as np
import pandas as pd
import torch

import gdro_dist as gd


class Forecast(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        self.layer.load_state_dict({"weight": torch.tensor([[2.0]]), "bias": torch.zeros(1)})

    def forward(self, latent, context):
        return context + self.layer(latent)


def model(context, n):
    return np.random.normal(float(context[0]), 2, (n, 1))


torch.manual_seed(0)
problem, generator = gd.Newsvendor(underage=9, overage=1), gd.TorchGenerator(Forecast(), latent_dim=1)
scenarios = 30 + 2 * torch.randn(1, 64, 1)
contexts = 30 + 10 * torch.rand(60, 1)
outcomes = contexts + 5 * torch.randn(60, 1)
samples = pd.DataFrame({"Bun": range(100)})
days = pd.date_range("2024-03-04", periods=28).repeat(3)
till = pd.DataFrame({"Date": days, "Receipt": range(1001, 1085), "Item": ["Bun", "Bun", "Tart"] * 28})
