"""Small models and losses that the tests share, and that Ray workers load by import path."""

import numpy as np
import torch
from torch import nn

import gdro_dist as gd


class Decoder(nn.Module):
    def __init__(self, outcomes=3, width=32, latent=4, context=2):
        super().__init__()
        torch.manual_seed(0)
        self.first = nn.Linear(latent + context, width)
        self.last = nn.Linear(width, outcomes)

    def forward(self, latent, context):
        inputs = torch.cat([latent, context.expand(len(latent), -1)], 1)
        return 30 + 10 * self.last(self.first(inputs).tanh())


class Translation(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(1))

    def forward(self, latent, context):
        return 20 + 2 * latent + self.shift


def generator(outcomes=3, context=2):
    module, rng = Decoder(outcomes, context=context), torch.Generator().manual_seed(1)
    latents, inputs = torch.randn(400, 4, generator=rng), torch.randn(400, context, generator=rng)
    with torch.no_grad():
        rebuilt = torch.cat([module(z[None], c) for z, c in zip(latents, inputs)])
    pairs = latents, inputs, rebuilt + torch.randn(400, outcomes, generator=rng)
    return gd.TorchGenerator(module, 4, training_pairs=pairs)


def numpy_sampler(context, n):
    return 30 + float(context[0]) + 3 * np.random.standard_normal((n, 3))


def contexts(count=3):
    return torch.randn(count, 2, generator=torch.Generator().manual_seed(2))


def scenarios(count=3, samples=64, size=3, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).gamma(9, 3, (count, samples, size)))


def squared_error(decision, outcomes):
    return (outcomes - decision).square().sum(1)
